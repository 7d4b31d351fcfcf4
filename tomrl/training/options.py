"""How large a run is, and where it trains."""

import dataclasses
import re

from tomrl.errors import InputError
from tomrl.options import MAX_SEED, Options, option

_LEAST_ROWS, _LEAST_WORK = 128, 2**18  # Of a core's share of a batch; see `Sizes.work`.


@dataclasses.dataclass(frozen=True)
class Sizes(Options):
    """The size of a run."""

    seeds: int = option(1, "How many seeds are trained side by side.", 1, 2**20)
    seed: int = option(0, "The first seed.", 0, MAX_SEED)
    updates: int = option(
        60_000, "The length of training. An update follows one step of every environment.", 0, 1e9
    )
    envs: int = option(
        256,
        "Parallel environments for each seed; by default 64 for plain KL-SAC. The default learner "
        "needs an even number, at least 8, as half of them run compliant twins.",
        1,
        1e9,
    )
    batch_size: int = option(256, "Transitions in an update.", 1, 1e9)
    width: int = option(64, "Units in each of the two layers of actor and critics.", 1, 1e6)
    classifier_width: int = option(64, "Units in each of the classifier's two layers.", 1, 4096)

    @property
    def seed_range(self) -> range:
        return range(self.seed, self.seed + self.seeds)

    @property
    def work(self) -> int:
        """Multiply-adds in one layer of one update."""
        return max(self.batch_size, self.envs) * self.width**2

    def batch_shares(self, cores: int) -> int:
        """How many of these CPU cores gain by sharing one batch."""
        most = min(self.batch_size // _LEAST_ROWS, self.batch_size * self.width**2 // _LEAST_WORK)
        return max(n for n in range(1, max(min(most, cores), 1) + 1) if not self.batch_size % n)


@dataclasses.dataclass(frozen=True)
class Hardware(Options):
    """Where a run trains, and where it is logged."""

    devices: int = option(
        0, "How many devices to use; 0 for all. On a CPU, the cores of each host.", 0, 4096
    )
    shard_envs: bool = option(
        False, "Spread the environments over the devices, rather than the seeds."
    )
    shard_batch: bool = option(
        False,
        "Spread each batch over the devices. A single seed on a CPU does so unless --devices is "
        "given.",
    )
    distributed: bool = option(False, "Join the other hosts, which Slurm or a TPU pod names.")
    coordinator: str = option("", "HOST:PORT of process 0, where no scheduler names the hosts.")
    processes: int = option(1, "With --coordinator: how many processes there are.", 1, 2**20)
    process_id: int = option(0, "With --coordinator: which one this is, from 0.", 0, 2**20)
    wandb: str = option(
        "", "A Weights & Biases project that gets a copy of each run's curves and results."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.process_id >= self.processes:
            raise InputError(f"--process_id must be below --processes, which is {self.processes}")
        if (self.coordinator or self.processes > 1) and not re.fullmatch(
            r".+:\d+", self.coordinator
        ):
            raise InputError("--coordinator must be HOST:PORT of process 0")

    @property
    def joins_hosts(self) -> bool:
        return self.distributed or bool(self.coordinator)

    @property
    def splits_learners(self) -> bool:
        """Whether every device works on every learner."""
        return self.shard_envs or self.shard_batch
