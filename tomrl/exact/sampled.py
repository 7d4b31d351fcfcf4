"""The scenarios whose reference is known exactly, so that evidence needs no auditor to be read."""

from collections.abc import Callable

from tomrl.exact import line
from tomrl.exact.linear.evidence import moment_bound
from tomrl.scenarios.line.definition import Line
from tomrl.scenarios.linear.definition import LinearTask

LEAST_EPISODES = 8192  # With fewer, the sampling error hides what these readings add.

# The reading's name in the results, and what gives its value and standard error from episodes.
READINGS: dict[type, tuple[str, Callable[..., tuple[float, float]]]] = {
    Line: ("exact_llr", line.evidence),
    LinearTask: ("moment_llr", moment_bound),
}
