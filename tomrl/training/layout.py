"""How learners, or one learner's environments, are spread over devices."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from tomrl.errors import InputError
from tomrl.settings import Hardware

AXIS = "devices"
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Layout:
    """Each device takes a share of the learners or, with `by_envs`, of every learner's episodes.

    In that case replay and updates are repeated on every device, so that only a step's new
    transitions travel.
    """

    mesh: Mesh
    by_envs: bool = False

    @classmethod
    def create(cls, hardware: Hardware, learners: int, envs: int) -> "Layout":
        found = jax.devices()
        if hardware.devices > len(found):
            raise InputError(f"--devices is {hardware.devices}, and JAX has {len(found)}")
        if jax.process_count() == 1:  # Every host must take part.
            found = found[: hardware.devices or (None if hardware.shard_envs else learners)]
        if hardware.shard_envs and envs % len(found):
            raise InputError(f"--envs is {envs}; it must be a multiple of the {len(found)} devices")
        return cls(Mesh(np.array(found), (AXIS,)), hardware.shard_envs and len(found) > 1)

    @property
    def shares(self) -> int:
        """The parts into which the learners are split."""
        return 1 if self.by_envs else self.mesh.size

    @property
    def learners(self) -> Sharding:
        """For an array whose first axis is over learners."""
        return NamedSharding(self.mesh, PartitionSpec(AXIS)) if self.shares > 1 else self.everywhere

    @property
    def everywhere(self) -> Sharding:
        if self.mesh.size == 1:  # A mesh is part of a value's type, so what was traced is not reused.
            return SingleDeviceSharding(self.mesh.devices[0])
        return NamedSharding(self.mesh, PartitionSpec())

    def of_state(self, state: Any) -> Any:
        """The sharding of each leaf of a `TrainState`."""
        envs = NamedSharding(self.mesh, PartitionSpec(None, AXIS))

        def spread(tree: Any, sharding: Sharding) -> Any:
            """XLA hands back an empty array whole, whatever was asked for."""
            return jax.tree.map(lambda x: sharding if all(x.shape) else self.everywhere, tree)

        usual = spread(state, self.learners)
        return usual._replace(episode=spread(state.episode, envs)) if self.by_envs else usual

    def padded(self, rows: Any) -> Any:
        """With the last learner repeated until every device has as many."""
        return jax.tree.map(
            lambda x: (
                np.concatenate([x, *[x[-1:]] * spare]) if (spare := -len(x) % self.shares) else x
            ),
            rows,
        )


def place(tree: Any, shardings: Any) -> Any:
    """Host arrays, the same on every host, as arrays on devices."""
    if jax.process_count() == 1:
        return jax.device_put(tree, shardings)
    return jax.tree.map(
        lambda x, sharding: jax.make_array_from_callback(
            x.shape, sharding, np.asarray(x).__getitem__
        ),
        tree,
        jax.tree.broadcast(shardings, tree),
    )


def on_every_host(tree: Any) -> Any:
    """Host arrays as arrays that all hosts share, if there are several."""
    if jax.process_count() == 1:
        return tree
    return place(tree, Layout(Mesh(np.array(jax.devices()), (AXIS,))).everywhere)


def gather(tree: Any) -> Any:
    """The whole of each array, on every host."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def leads() -> bool:
    """Whether this is the process that writes a run's files."""
    return jax.process_index() == 0


def meet(name: str) -> None:
    """Waits until every host is here."""
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def agreed(opinion: int) -> int:
    """The leading host's, so that all take the same branch."""
    if jax.process_count() == 1:
        return opinion
    return int(multihost_utils.broadcast_one_to_all(np.int32(opinion)))


def own_share(work: Sequence[T]) -> Sequence[T]:
    """This host's part of the `work`."""
    return work[jax.process_index() :: jax.process_count()]
