"""What defines a run, and how its folder records that."""

import dataclasses
import operator
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from tomrl import backend
from tomrl.algorithms import registry as methods
from tomrl.algorithms.options import KL_SAC_ONLY
from tomrl.belief import law_file
from tomrl.belief.laws import GapLaw, parse_gaps
from tomrl.belief.options import Supervising, Watching
from tomrl.commands.runs.opening import read_run
from tomrl.commands.settings import Evaluation, Settings, resolve
from tomrl.errors import InputError, UnsuitedError
from tomrl.files import atomic
from tomrl.files.names import CONFIG, SCENARIO
from tomrl.migrations import config as migration
from tomrl.plugins import is_link
from tomrl.scenarios import registry, view
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.options import Variation
from tomrl.training.options import Hardware

if TYPE_CHECKING:
    from tomrl.exact.watch import Watch

SCENARIO_FORMAT = 1

S = TypeVar("S", bound=Supervising)


@dataclasses.dataclass(frozen=True)
class Config:
    settings: Settings
    given: tuple[str, ...]  # The settings that the user chose.
    definition: Definition
    laws: tuple[GapLaw, ...]  # The second, if any, takes over in training.
    learner_is_gone: bool = False  # Whether a learner of an earlier release trained it.

    @classmethod
    def create(cls, given: Mapping[str, Any]) -> "Config":
        asked = Settings.create(given)
        # The user's code would start JAX with its own defaults.
        if any(map(is_link, [asked.scenario, *asked.sees.split(",")])):
            from tomrl.training import devices

            devices.start(asked.work)
        definition = registry.find(asked.scenario)
        # No method changes the laws, and reading them first refuses a bad one without JAX.
        looks = {"gaps": asked.gaps, **definition.defaults.get("*", {}), **given}
        flags = {flag: getattr(Watching.within(looks), flag) for flag in ("gaps", "later_gaps")}
        flags = {flag: text for flag, text in flags.items() if text or flag == "gaps"}
        seconds = definition.robot_facts().get("step_seconds")
        laws = tuple(law_file.read_law(text, flag, seconds) for flag, text in flags.items())
        task = definition.horizon, laws[-1].mean
        settings = resolve(
            given, definition.defaults, None if definition.tabular else task, definition.discrete
        )
        settings = checked_supervisor(settings, given, definition)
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
        stored, definition = read_run(folder)
        try:
            document = migration.upgrade(stored)
            settings = Settings.create(document["settings"])
            laws = tuple(law_file.from_document(law) for law in document["laws"])
            gone = migration.learner_is_gone(stored, definition)
            return cls(settings, tuple(document["given"]), definition, laws, gone)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{folder / CONFIG} is damaged: {error}") from None

    @property
    def default_learner(self) -> bool:
        """Whether the default learner trains it."""
        if self.definition.tabular or is_link(self.settings.method):
            return False
        method = methods.config(self.settings.method, self.settings.matched)
        return method.default_learner or self.definition.discrete

    @property
    def unread(self) -> set[str]:
        """The flags that were given, and that its learner has no use for."""
        return {*self.given} & {*KL_SAC_ONLY} if self.default_learner else set()

    def evaluation(self, given: Mapping[str, Any]) -> Evaluation:
        """The run's own audit, but for what is `given`."""
        own = Evaluation.within(dataclasses.asdict(self.settings) | {"gaps": ""})
        # Flags that describe a world put that in the place of a fitted one.
        described = {"fitted": False} if given.keys() & vars(Variation()) else {}
        evaluation = Evaluation.create(dataclasses.asdict(own) | described | dict(given))
        evaluation = checked_supervisor(evaluation, given, self.definition)
        self.check_audit(evaluation)
        width = max(evaluation.auditor_width, self.settings.classifier_width)
        return dataclasses.replace(evaluation, auditor_width=width)

    def check_method(self) -> None:
        settings, flag = self.settings, f"--method={self.settings.method}"
        method = methods.config(settings.method, settings.matched)
        if method.needs_chart and not self.definition.robot:
            raise UnsuitedError(f"{flag} needs a grid, which only boats and quadrotors have")
        tabular, discrete = self.definition.tabular, self.definition.discrete
        runs_on = operator.attrgetter("tabular" if tabular else "discrete")
        if discrete and not runs_on(method):
            usual = {n: methods.config(n, methods.is_matched(n, {})) for n in methods.METHODS}
            others = [name for name, each in usual.items() if runs_on(each)]
            if settings.method in others:
                raise InputError(f"{flag} takes discrete actions only when --matched tunes it")
            raise UnsuitedError(f"{flag} is for continuous actions. Use {', '.join(others)}.")
        if discrete and settings.shielded:
            raise InputError("--shield is for continuous actions")
        if settings.evidence == "last-look":
            self._check_last_look(method.remembers, method.default_learner)

    def _check_last_look(self, remembers: bool, default_learner: bool) -> None:
        settings, instead = self.settings, "Any run can be judged by evaluate --auditor=last-look."
        check_plain(settings, self.definition, "--evidence=last-look")
        if self.definition.tabular:
            if settings.blind or settings.matched or not settings.knows_age:
                raise InputError(
                    "On a finite MDP --evidence=last-look trains only tom, with tokens that are "
                    f"perfect and one step late. {instead}"
                )
        elif not remembers or settings.blind:
            raise InputError(f"--evidence=last-look trains only tom and selfish. {instead}")
        elif default_learner and settings.belief == "lstm":
            raise InputError(
                "--evidence=last-look needs a belief over the age: give --belief=filter or hazard"
            )

    def check_audit(self, audit: Settings | Evaluation) -> None:
        if audit.varies and not self.definition.robot:
            raise InputError(
                "--randomise, --mismatch, --sensor_noise, a flow and a change of mass, drag or lag "
                "are for boats and quadrotors"
            )
        if audit.fitted and (audit.varies or self.definition.unadapted is self.definition):
            raise InputError(
                "--fitted is for the scenario of a run whose dynamics adapt has fitted, and goes "
                "with no other change of the vehicle. Give --nofitted"
            )
        if audit.alert_gaps:
            self._check_spread(parse_gaps(audit.alert_gaps), f"--alert_gaps={audit.alert_gaps}")

    def check_law(self, law: GapLaw, flag: str) -> None:
        settings = self.settings
        ages = settings.ages(law.longest, self.definition.horizon)
        check_law(self.definition, law, flag, ages, settings.evidence)
        self._check_spread(law, flag)

    def _check_spread(self, law: GapLaw, flag: str) -> None:
        if (spread := self.settings.delay_spread) >= law.shortest:
            raise InputError(
                f"{flag}: the shortest gap must exceed --delay_spread, which is "
                f"{spread}, so that tokens arrive in the order of their looks"
            )

    def write(self, folder: Path) -> None:
        """`config.json` comes last, so a folder that has it is a whole run."""
        arrays = {"format": np.array(SCENARIO_FORMAT), **registry.to_arrays(self.definition)}
        atomic.write_npz(folder / SCENARIO, arrays)
        document = {
            "format": migration.FORMAT,
            "settings": dataclasses.asdict(self.settings),
            "given": self.given,
            "laws": [law_file.to_document(law) for law in self.laws],
        }
        if views := view.samples(self.settings.sees, self.definition):
            document["views"] = views
        atomic.write_json(folder / CONFIG, document)

    def differences(self, stored: "Config") -> list[str]:
        """How this request differs from a `stored` run. Files count by content, not by name."""
        ours, theirs = dataclasses.asdict(self.settings), dataclasses.asdict(stored.settings)
        # A setting that neither request chose is the run's own, even if its default has moved.
        same = {name: ours[name] == theirs[name] for name in sorted({*self.given, *stored.given})}
        laws = {
            "gaps": self.laws[0] == stored.laws[0],
            "later_gaps": self.laws[1:] == stored.laws[1:],
        }
        same |= {name: laws[name] for name in laws if name in same}
        same["scenario"] = self.definition.matches(stored.definition)
        return [
            f"--{name}: {theirs[name]} there, {ours[name]} here"
            + (" (its content changed)" if ours[name] == theirs[name] else "")
            for name in same
            if not same[name]
        ]


def checked_supervisor(flags: S, given: Mapping[str, Any], definition: Definition) -> S:
    """Refuses names that the scenario lacks. A file that `--alert_gaps` names is read here."""
    if "alert_share" in given and not flags.alert_gaps:
        raise InputError("--alert_share needs --alert_gaps, the law of the gap after such a look")
    seen = view.choose(flags, *definition.columns)
    if flags.alert_gaps and seen and not seen[0].of_state:
        raise InputError("--alert_gaps reacts to the state, so --sees must show some of it")
    seconds = definition.robot_facts().get("step_seconds")
    alert_gaps = law_file.inlined(flags.alert_gaps, "alert_gaps", seconds)
    return dataclasses.replace(flags, alert_gaps=alert_gaps)


def check_plain(flags: Supervising, definition: Definition, asked: str) -> None:
    """Refuses what was `asked`, unless looks show everything and do not react."""
    if flags.alert_gaps or view.choose(flags, *definition.columns):
        other = "--alert_gaps" if flags.alert_gaps else "--sees or --look_noise"
        raise InputError(
            f"{asked} cannot be combined with {other}: no learner or solver takes both. "
            "Any run can still be judged by evaluate --auditor=last-look."
        )


def exact_watch(definition: Definition, law: GapLaw, flags: Supervising) -> "Watch":
    """The supervisor of these `flags`, on the scenario's finite model."""
    from tomrl.exact.watch import Watch

    if not flags.departures:
        return Watch(definition.finite_model(), law)

    import jax

    from tomrl.exact import supervised

    backend.prepare(jax)
    watch = supervised.watch(definition, law, flags)
    watch.mdp.check_size(watch.modes * watch.ages)
    return watch


def check_law(
    definition: Definition, law: GapLaw, flag: str, ages: int, evidence: str = "single"
) -> None:
    if law.shortest > (steps := definition.longest_episode):
        raise InputError(f"{flag}: no look would fall within the {steps} steps of an episode")
    definition.check_size(ages, evidence == "last-look")


def split_hardware(settings: Mapping[str, Any], runs: int = 1) -> tuple[Hardware, dict[str, Any]]:
    """Where a run trains is no part of it, so it can resume elsewhere."""
    names = {field.name for field in dataclasses.fields(Hardware)}
    hardware = Hardware.create({name: settings[name] for name in names & settings.keys()})
    given = {name: value for name, value in settings.items() if name not in names}
    # The user's code would start JAX on one device.
    named = [given.get(name, "") for name in ("scenario", "method", "sees")]
    if any(is_link(str(x)) for each in named for x in (each if isinstance(each, list) else [each])):
        from tomrl.training import devices

        fixed = Settings.create({k: v for k, v in given.items() if not isinstance(v, list)})
        devices.start_for([fixed] * runs, hardware)
    return hardware, given
