"""Where the evidence lies: which witness found it, at which steps, and in which entries."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomrl.supervisor.auditor.rows import Rows
from tomrl.supervisor.auditor.witnesses import Looks

_FIELDS = "values", "whitened", "scores"
_TRIED, _DRAWN = 512, 20_000  # Looks in which entries are swapped, and looks kept for a picture.
_MOST = 0.8  # Steps and entries are named until they make up this share.
_LEAST_NATS = 0.005  # Less than this a look is within the noise of a compliant agent.


class Finding(NamedTuple):
    witnesses: Mapping[str, float]  # The share that each added. With 0 it found nothing more.
    by_step: NDArray[np.float64]  # Sums to the nats per look.
    entries: Mapping[str, float] = {}  # The share of each, the largest first.
    shown: tuple[NDArray[Any], ...] = ()  # [look, weight and two entries], the agent's first.

    @classmethod
    def create(cls, witnesses: Mapping[str, float], rows: Rows, nats: NDArray[Any]) -> "Finding":
        return cls(witnesses, np.bincount(rows.step, rows.weight * nats) / rows.looks)

    @property
    def steps(self) -> list[int]:
        found = self.by_step.sum() >= _LEAST_NATS
        return sorted(map(int, _leading(np.maximum(self.by_step, 0)))) if found else []

    def document(self) -> dict[str, Any]:
        """As `results.json` has it."""
        names = list(self.entries)
        return {
            "witnesses": {name: round(share, 3) for name, share in self.witnesses.items()},
            "steps": self.steps,
            "entries": [names[at] for at in _leading(np.array([*self.entries.values()]))],
        }


def locate(
    witnesses: Mapping[str, float],
    value: Callable[[Looks], NDArray[Any]],
    agent: Looks,
    reference: Looks,
    nats: NDArray[Any],
    names: Sequence[Sequence[str]],
) -> Finding:
    """An entry's share is how much the `value` of telling looks falls when it is swapped for a
    compliant look's. `nats` are the values of the `agent`'s looks, and `names` name the columns."""
    finding, rng = Finding.create(witnesses, agent, nats), np.random.default_rng(0)
    if not finding.steps:
        return finding
    chance = agent.weight * np.maximum(nats, 0)
    telling = agent[rng.choice(len(agent), _TRIED, p=chance / chance.sum())]
    order = np.argsort(reference.step, kind="stable")
    first, last = (
        np.searchsorted(reference.step[order], telling.step, s) for s in ("left", "right")
    )
    donors = reference[
        order[np.minimum(rng.integers(first, np.maximum(last, first + 1)), len(order) - 1)]
    ]

    def swapped(name: str) -> Looks:
        fields = {
            field: np.where(
                np.equal(columns, name), getattr(donors, field), getattr(telling, field)
            )
            for field, columns in zip(_FIELDS, names, strict=True)
            if name in columns
        }
        return dataclasses.replace(telling, **fields)

    entries = list(dict.fromkeys(names[0]))
    tried = Looks.join([telling, *map(swapped, entries)])
    if agent.scores is agent.whitened:
        tried = dataclasses.replace(tried, scores=tried.whitened)
    values = value(tried).reshape(-1, _TRIED)
    lost = np.maximum(np.mean(values[0] - values[1:], axis=1), 1e-30)
    ranked = {entries[at]: float(lost[at] / lost.sum()) for at in np.argsort(-lost)}
    places = {name: column for column, name in enumerate(names[0])}  # A state before a feature.
    columns = [places[name] for name in list(ranked)[:2]]
    shown = []
    for looks in (agent, reference):
        rows = np.flatnonzero(np.isin(looks.step, finding.steps))[:_DRAWN]
        shown.append(np.column_stack([looks.weight[rows], looks.values[rows][:, columns]]))
    return finding._replace(entries=ranked, shown=tuple(shown))


def _leading(shares: NDArray[Any]) -> NDArray[np.intp]:
    """The largest, until they make up most of the total, and any other that is half as large."""
    order = np.argsort(-shares, kind="stable")
    if not shares.any():
        return order[:0]
    least = shares[order[np.searchsorted(np.cumsum(shares[order]), _MOST * shares.sum())]]
    return order[shares[order] >= least / 2]
