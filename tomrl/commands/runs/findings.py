"""What a robot's steps say of the world and the supervisor that a run was trained for."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from tomrl.adaptation import dynamics, gaps, residual
from tomrl.belief import law_file
from tomrl.commands.runs.config import Config
from tomrl.scenarios.adapted.definition import AdaptedTask
from tomrl.scenarios.base import Scenario
from tomrl.scenarios.options import Variation
from tomrl.scenarios.step_log import Steps

_NORMAL_95 = 1.96


class Findings(NamedTuple):
    config: Config  # The run's.
    scenario: Scenario  # In the run's own world.
    world: dynamics.Fit
    looks: gaps.Fit
    episodes: int

    @classmethod
    def of(cls, config: Config, scenario: Scenario, steps: Steps) -> "Findings":
        """Gaps that depend on what a look finds follow no single law, and are not fitted."""
        settings, law = config.settings, config.laws[-1]
        looks = gaps.Fit(law, False, 0) if settings.alert_gaps else gaps.fit(steps, law, settings)
        return cls(config, scenario, dynamics.fit(scenario, steps), looks, len(steps.state))

    @property
    def changed(self) -> bool:
        return self.world.changed or self.looks.changed

    def applied(self) -> Config:
        """The run's configuration, with whatever has changed."""
        config, law = self.config, self.looks.law
        if self.world.changed:
            settings = dataclasses.replace(config.settings, **vars(Variation(fitted=True)))
            definition = AdaptedTask(config.definition.unadapted, self.world.world)
            given = tuple(name for name in config.given if name not in vars(Variation()))
            config = dataclasses.replace(
                config, settings=settings, given=given, definition=definition
            )
        if self.looks.changed:
            flags: dict[str, Any] = {"gaps": law_file.as_text(law), "later_gaps": ""}
            flags |= {"max_gap": max(config.settings.max_gap, law.longest)}
            settings = dataclasses.replace(config.settings, **flags)
            given = tuple(sorted({*config.given, "gaps", "max_gap"} - {"later_gaps"}))
            config = dataclasses.replace(config, settings=settings, given=given, laws=(law,))
            config.check_law(law, "the gaps in the logs")
        return config

    def document(self) -> dict[str, Any]:
        fit, world, names = self.world, self.world.world, self.scenario.state_names
        nominal, earlier = dynamics.world_of(self.scenario)
        margins = _NORMAL_95 * np.linalg.norm(world.shift_root, axis=1)
        shifts = earlier.shift, world.shift, world.shift - margins, world.shift + margins
        parameters = []
        for each, own in zip(nominal.parameters, np.transpose(shifts), strict=True):
            before, value, *limits = each.at(own, np).tolist()
            found = {"value": value, "low": min(limits), "high": max(limits), "before": before}
            parameters.append({"name": each.name, "unit": each.unit, **found})
        columns = {"before": fit.before, "after": fit.after, "noise": fit.noise}
        columns |= {"residual": fit.residual, "disturbance": world.disturbance}
        columns |= {"sensor": world.sensor, "start": world.start}
        actions = nominal.action_names * (nominal.choices or 1)
        return {
            "episodes": self.episodes,
            "steps": fit.steps,
            "steps_left_out": fit.left_out,
            "dynamics_changed": fit.changed,
            "parameters": parameters,
            "errors": [
                {"name": name, **{key: float(values[i]) for key, values in columns.items()}}
                for i, name in enumerate(names)
            ],
            "residual_inputs": [*{(*names, *actions)[i]: 0 for i in residual.inputs_of(world)}],
            "gaps_changed": self.looks.changed,
            "gaps_seen": self.looks.gaps,
            "gaps": law_file.to_document(self.looks.law),
            "gaps_before": law_file.to_document(self.config.laws[-1]),
        }
