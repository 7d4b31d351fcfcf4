"""Steps of episodes, weighted so that a mean over them is a mean over looks."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True)
class Rows:
    """Arrays with one row for each step that was kept, in the order of their episodes."""

    episode: NDArray[Any]
    step: NDArray[Any]
    weight: NDArray[Any]  # How many looks the row stands for.

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: Any) -> Self:
        """Fields that share an array still do."""
        taken = {id(field): field[rows] for field in vars(self).values()}
        return type(self)(*(taken[id(field)] for field in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    @property
    def looks(self) -> float:
        return max(float(self.weight.sum(dtype=np.float64)), 1e-30)

    def split(self, share: float) -> tuple[Self, Self]:
        """That share of the episodes, and the rest. If there are too few, both get them all."""
        edge = np.searchsorted(self.episode, self.episode[int(share * len(self))])
        return (self[:edge], self[edge:]) if edge else (self, self)

    def mean(self, values: NDArray[Any]) -> float:
        return float(np.sum(self.weight * values, dtype=np.float64) / self.looks)

    def quantile(self, values: NDArray[Any], share: Any) -> Any:
        return np.quantile(
            values, share, weights=self.weight.astype(np.float64), method="inverted_cdf"
        )

    def shares(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """What each episode adds to the error of `mean`. Looks in one are not independent."""
        return np.bincount(self.episode, self.weight * (values - self.mean(values))) / self.looks


def grouped(labels: NDArray[Any]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each label that occurs, with the positions at which it does."""
    order = np.argsort(labels.astype(np.min_scalar_type(labels.max(initial=0))), kind="stable")
    counts = np.bincount(labels)
    for label, end in zip(np.flatnonzero(counts), np.cumsum(counts[counts > 0]), strict=True):
        yield int(label), order[end - counts[label] : end]
