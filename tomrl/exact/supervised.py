"""From the supervisor of a simulated scenario to the tables of its finite model."""

import jax
import numpy as np

from tomrl.belief.laws import GapLaw, parse_gaps
from tomrl.belief.options import Supervising
from tomrl.errors import InputError
from tomrl.exact.watch import Reaction, Watch
from tomrl.scenarios import unusual
from tomrl.scenarios.definition import Definition
from tomrl.scenarios.supervision import Supervisor
from tomrl.scenarios.viewer import TableViewer

_LEVELS = 4  # A grid is only near its task, so it tells so many chances of an alert apart.


def watch(definition: Definition, law: GapLaw, flags: Supervising) -> Watch:
    """It has the very view and rule that simulated episodes have."""
    mdp, supervisor = definition.finite_model(), Supervisor.create(definition.build(), flags)
    view, tables, reaction = supervisor.view, None, None
    if isinstance(view, TableViewer):
        tables = view.states, view.actions
    elif view:
        if view.sees_action:
            raise InputError(
                "on a line task, solve takes a view of the state alone: give --sees=x as well"
            )
        tables = view.state_table(mdp.public), np.ones((mdp.actions, 1))
    if supervisor.alert:
        if isinstance(rule := supervisor.alert.rule, unusual.Rare):
            chances = rule.chances
        else:
            each = jax.vmap(jax.vmap(rule.chance, (0, None)), (None, 0))
            found = np.asarray(each(mdp.public, jax.numpy.arange(mdp.horizon)), np.float64)
            chances = np.round(_LEVELS * found) / _LEVELS
        reaction = Reaction(parse_gaps(flags.alert_gaps), chances, unusual.modes_of(chances))
    return Watch(mdp, law, tables, reaction)
