"""What defines a run, and how its folder records that. Checking one needs no JAX."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from tomrl import settings as settings_module
from tomrl.errors import InputError
from tomrl.files import atomic
from tomrl.files.text import check_format, read_json, read_npz
from tomrl.methods import TABULAR
from tomrl.monitoring import law_file
from tomrl.monitoring.laws import GapLaw
from tomrl.scenarios import catalogue
from tomrl.scenarios.catalogue import Definition
from tomrl.scenarios.finite_file import check_size
from tomrl.scenarios.finite_model import FiniteMdp
from tomrl.scenarios.lake_map import LakeMap
from tomrl.scenarios.room_map import RoomMap
from tomrl.scenarios.task_link import is_link
from tomrl.settings import Audit, Settings

FORMAT = 1
CONFIG, SCENARIO, CHECKPOINTS = "config.json", "scenario.npz", "checkpoints"
DEPLOYED = "deployed.npz"  # Stands in for the checkpoints of a pretrained run.
METRICS, EVENTS, RESULTS, REPORT = "metrics.csv", "tensorboard", "results.json", "report.html"


@dataclasses.dataclass(frozen=True)
class Config:
    settings: Settings
    given: tuple[str, ...]  # The settings that the user chose.
    definition: Definition
    laws: tuple[GapLaw, ...]  # The second, if any, takes over in training.

    @classmethod
    def create(cls, given: Mapping[str, Any]) -> "Config":
        asked = Settings.create(given)
        if is_link(asked.scenario):  # The user's code would start JAX with its own defaults.
            from tomrl.training import devices

            devices.start(asked.work)
        definition = catalogue.find(asked.scenario)
        settings = settings_module.resolve(given, definition.defaults)
        flags = {"gaps": settings.gaps} | (
            {"later_gaps": settings.later_gaps} if settings.later_gaps else {}
        )
        laws = tuple(law_file.read_law(text, flag) for flag, text in flags.items())
        config = cls(settings, tuple(sorted(given)), definition, laws)
        config.check_method()
        config.check_audit(settings)
        for (flag, text), law in zip(flags.items(), laws, strict=True):
            config.check_law(law, f"--{flag}={text}")
            if settings.belief == "hazard" and law.longest > settings.max_gap:
                raise InputError(f"--{flag}={text} has gaps above --max_gap={settings.max_gap}")
        return config

    @classmethod
    def read(cls, folder: Path) -> "Config":
        path = folder / CONFIG
        if not path.is_file():
            raise InputError(f"{folder} is not a run: it has no {CONFIG}")
        document, arrays = read_json(path), read_npz(folder / SCENARIO)
        check_format(document, FORMAT, path)
        try:
            settings = Settings.create(document["settings"])
            laws = tuple(law_file.from_document(law) for law in document["laws"])
            return cls(settings, tuple(document["given"]), catalogue.from_arrays(arrays), laws)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{path} or {SCENARIO} beside it is damaged: {error}") from None

    @property
    def exact_model(self) -> FiniteMdp | None:
        """The MDP on which this run's policy can be evaluated without sampling, if there is one."""
        finite = self.definition if isinstance(self.definition, FiniteMdp) else None
        return finite if self.settings.knows_age else None

    def check_method(self) -> None:
        settings, flag = self.settings, f"--method={self.settings.method}"
        if settings.method == "path-kl" and not isinstance(self.definition, LakeMap | RoomMap):
            raise InputError(f"{flag} needs a grid, which only boats and quadrotors have")
        if isinstance(self.definition, FiniteMdp):
            if settings.method not in TABULAR:
                raise InputError(f"{flag} is for continuous actions. Use {', '.join(TABULAR)}.")
            if settings.blind or settings.shield <= 1:
                raise InputError("--blind and --shield are for continuous actions")

    def check_audit(self, audit: Audit) -> None:
        if audit.ruled and isinstance(self.definition, FiniteMdp):
            raise InputError("--blend and --switch are for continuous actions")
        if audit.varies and not isinstance(self.definition, LakeMap | RoomMap):
            raise InputError(
                "--randomise, --mismatch, --sensor_noise and a flow are for boats and quadrotors"
            )

    def check_law(self, law: GapLaw, flag: str) -> None:
        settings = self.settings
        check_law(self.definition, law, flag, settings.ages(law.longest, self.definition.horizon))
        if settings.delay_spread >= law.shortest:
            raise InputError(
                f"{flag}: the shortest gap must exceed --delay_spread, which is "
                f"{settings.delay_spread}, so that tokens arrive in the order of their looks"
            )

    def write(self, folder: Path) -> None:
        """`config.json` comes last, so a folder that has it is a whole run."""
        arrays = {"format": np.array(FORMAT), **catalogue.to_arrays(self.definition)}
        atomic.write_npz(folder / SCENARIO, arrays)
        document = {
            "format": FORMAT,
            "settings": dataclasses.asdict(self.settings),
            "given": self.given,
            "laws": [law_file.to_document(law) for law in self.laws],
        }
        atomic.write_json(folder / CONFIG, document)

    def differences(self, stored: "Config") -> list[str]:
        """How this request differs from a `stored` run. Files count by content, not by name."""
        ours, theirs = dataclasses.asdict(self.settings), dataclasses.asdict(stored.settings)
        # A setting that neither request chose is the run's own, even if its default has moved.
        same = {name: ours[name] == theirs[name] for name in sorted({*self.given, *stored.given})}
        same["gaps"] = self.laws[0] == stored.laws[0]
        same["later_gaps"] = self.laws[1:] == stored.laws[1:]
        same["scenario"] = catalogue.same(self.definition, stored.definition)
        return [
            f"--{name}: {theirs[name]} there, {ours[name]} here"
            + (" (its content changed)" if ours[name] == theirs[name] else "")
            for name in same
            if not same[name]
        ]


def check_law(definition: Definition, law: GapLaw, flag: str, ages: int) -> None:
    if law.shortest > definition.horizon:
        raise InputError(
            f"{flag}: no look would fall within the {definition.horizon} steps of an episode"
        )
    if isinstance(definition, FiniteMdp):
        check_size(definition, ages)


def settle(folder: Path, config: Config) -> Config:
    """The run that `folder` holds or may take. It refuses to mix two runs, and writes nothing."""
    if not (folder / CONFIG).exists():
        names = [CHECKPOINTS, METRICS, EVENTS, RESULTS, REPORT]
        if not _holds_scenario(folder, config):
            names.append(SCENARIO)
        atomic.refuse_existing((folder / name for name in names), "choose another --out")
        return config
    stored = Config.read(folder)
    if differences := config.differences(stored):
        listing = "".join(f"\n  {line}" for line in differences)
        raise InputError(f"{folder} holds a different run; choose another --out.{listing}")
    return stored


@contextlib.contextmanager
def claim(folder: Path, config: Config) -> Iterator[None]:
    """Makes `folder` this run's, and keeps any other process from training in it."""
    atomic.make_folder(folder)
    try:
        held = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"another process is training in {folder}") from None
    with held:
        if settle(folder, config) is config:
            config.write(folder)
        yield


def _holds_scenario(folder: Path, config: Config) -> bool:
    """Whether a start of this run was stopped between writing its two files."""
    try:
        found = catalogue.from_arrays(read_npz(folder / SCENARIO))
    except (KeyError, ValueError):
        return False
    return catalogue.same(found, config.definition)
