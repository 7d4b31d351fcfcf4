"""The flags of `audit`: those of its test, and those that say how to read the log."""

import dataclasses

from tomrl.belief.options import MAX_DELAY
from tomrl.options import option
from tomrl.supervisor.options import Inspection


@dataclasses.dataclass(frozen=True)
class LogAudit(Inspection):
    """Which rows of the log are looks."""

    looks: str = option(
        "auto",
        "Which rows are looks: all, or those that tokens report. Required with a token column.",
        names=["auto", "all", "tokens"],
    )
    delay: int = option(1, "With --looks=tokens, the steps from a look to its token.", 0, MAX_DELAY)
