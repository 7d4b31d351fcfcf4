"""How learners, or one learner's environments, are spread over devices."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from tomrl.errors import InputError
from tomrl.training.options import Hardware, Sizes

AXIS = "devices"
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Layout:
    """Each device takes a share of the learners, or else works on all of them.

    Then it has a share of their episodes (`by_envs`), of their batches (`by_batch`) or of both.
    The rest is repeated on every device, so that only new transitions and gradients travel.
    """

    mesh: Mesh
    by_envs: bool = False
    by_batch: bool = False
    in_turn: bool = False  # A core takes neural learners one by one, as each fills its caches.

    @classmethod
    def create(cls, hardware: Hardware, learners: int, sizes: Sizes, batches: bool) -> "Layout":
        """`batches` says whether the learners can share theirs."""
        found, alone = jax.devices(), jax.process_count() == 1
        if hardware.devices > len(found):
            raise InputError(f"--devices is {hardware.devices}, and JAX has {len(found)}")
        if hardware.shard_batch and not batches:
            raise InputError("--shard_batch is for the methods that train an actor and critics")
        free = alone and not (hardware.devices or hardware.splits_learners)
        on_cores = batches and found[0].platform == "cpu"
        if free and on_cores and learners == 1:
            hardware = Hardware(devices=sizes.batch_shares(len(found)), shard_batch=True)
        if alone:  # Otherwise every host must take part.
            found = found[: hardware.devices or (None if hardware.splits_learners else learners)]
        for name, split in (("envs", hardware.shard_envs), ("batch_size", hardware.shard_batch)):
            if split and (size := getattr(sizes, name)) % len(found):
                raise InputError(
                    f"--{name} is {size}; it must be a multiple of the {len(found)} devices"
                )
        mesh = Mesh(np.array(found), (AXIS,))
        spread = (
            cls(mesh, hardware.shard_envs, hardware.shard_batch) if mesh.size > 1 else cls(mesh)
        )
        return dataclasses.replace(spread, in_turn=on_cores)

    @property
    def shares(self) -> int:
        """The parts into which the learners are split."""
        return 1 if self.by_envs or self.by_batch else self.mesh.size

    @property
    def learners(self) -> Sharding:
        """For an array whose first axis is over learners."""
        return NamedSharding(self.mesh, PartitionSpec(AXIS)) if self.shares > 1 else self.everywhere

    @property
    def everywhere(self) -> Sharding:
        if self.mesh.size == 1:  # A mesh is part of a value's type, and would make JAX trace anew.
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
        groups = self.shares
        return jax.tree.map(
            lambda x: np.concatenate([x, *[x[-1:]] * spare]) if (spare := -len(x) % groups) else x,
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


def from_host(host: int, tree: T) -> T:
    """That host's arrays. Every host gives some of the same shapes and types."""
    if jax.process_count() == 1:
        return tree
    tree = jax.device_get(tree)
    sent = multihost_utils.broadcast_one_to_all(tree, host == jax.process_index())
    typed: T = jax.tree.map(lambda x, like: np.array(x, np.asarray(like).dtype), sent, tree)
    return typed


def anyone(opinion: bool) -> bool:
    """Whether any host holds it."""
    if jax.process_count() == 1:
        return opinion
    return bool(multihost_utils.process_allgather(np.int32(opinion)).any())


def own_share(work: Sequence[T]) -> Sequence[T]:
    """This host's part of the `work`."""
    return work[jax.process_index() :: jax.process_count()]
