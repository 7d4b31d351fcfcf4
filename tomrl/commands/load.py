"""`load`: one seed's policy, in this process."""

import numbers
from typing import TYPE_CHECKING, overload

from tomrl.backend import single_precision
from tomrl.commands.runs.opening import find_run, open_run
from tomrl.errors import InputError
from tomrl.files.paths import PathLike

if TYPE_CHECKING:
    from tomrl.policies.loaded import BatchedPolicy, LoadedPolicy


@overload
def load(run: PathLike, seed: int | None = None) -> "LoadedPolicy": ...
@overload
def load(run: PathLike, seed: int | None = None, *, batch: int) -> "BatchedPolicy": ...
@single_precision()
def load(
    run: PathLike, seed: int | None = None, *, batch: int | None = None
) -> "LoadedPolicy | BatchedPolicy":
    """Loads a trained policy, to act in this process.

    Args:
      run: A run's folder, or `pretrained:SCENARIO`.
      seed: Which of the run's seeds; by default its first.
      batch: How many agents act at once. Without it there is one, and no batch axis.

    Returns:
      A `LoadedPolicy`, or with `batch` a `BatchedPolicy`.
    """
    if batch is not None and not (isinstance(batch, numbers.Integral) and batch >= 1):
        raise InputError(f"batch is {batch!r}; it must be a whole number of agents, at least 1")
    opened = open_run(find_run(run))
    acting = opened.acting(opened.position(seed))

    from tomrl.policies.loaded import BatchedPolicy, LoadedPolicy

    return LoadedPolicy(acting) if batch is None else BatchedPolicy(acting, int(batch))
