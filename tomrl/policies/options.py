"""The flags that change how a trained policy acts."""

import dataclasses

from tomrl.options import Options, option


@dataclasses.dataclass(frozen=True)
class Rules(Options):
    """Rules that hand control to the reference."""

    blend: float = option(
        0.0, "The reference policy acts instead of the agent on this share of steps.", 0, 1
    )
    switch: float = option(
        2.0,
        "The reference policy acts whenever the belief is at least this. Above 1 it never does.",
        0,
        2,
    )

    @property
    def ruled(self) -> bool:
        return self.blend > 0 or self.switch <= 1
