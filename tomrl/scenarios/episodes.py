"""What is recorded of whole episodes."""

from typing import Any, NamedTuple


class Demonstrations(NamedTuple):
    """Compliant episodes, as `[episode, step, ·]`. One that ends goes on as a copy of another."""

    state: Any
    features: Any  # The public ones.
    draw: Any
    observed: Any
    private: Any = None
    reward: Any = None
    score: Any = None
    survival: Any = None  # P(an episode of the reference is still running).
    parent: Any = None  # The episode whose last step led to this one.
    reading: Any = None  # Under a view: what a look would show, with its noise.
    hazard: Any = None  # If looks depend on what happens: P(a look), given the episode so far.
    odd: Any = None  # If looks react: whether a look would be unusual.
    end_look: Any = None  # If ends are seen: P(an episode of the reference is seen to have ended).


class Episodes(NamedTuple):
    """Arrays whose first two axes are the episode and the step.

    In compliant episodes the reference acts, and the agent's policy is only consulted.
    """

    state: Any  # Public, in physical units.
    features: Any  # The public features.
    action: Any
    draw: Any  # The action before squashing.
    observed: Any
    hazard: Any  # The supervisor's true probability of looking.
    token: Any
    belief: Any
    score: Any  # Sums to the return.
    success: Any
    collision: Any
    done: Any  # Whether the episode ended before this step.
    divergence: Any  # Δ
    action_llr: Any  # log π(a) / π^S(a)
    own_log_ratio: Any  # The agent's own log r. The auditor never reads it.
    reading: Any  # What a look shows or would show, with its noise. Empty under the full view.

    @property
    def signal(self) -> Any:
        """ψ, by the agent's own estimates."""
        return self.belief * (self.own_log_ratio + self.divergence)


class Shown(NamedTuple):
    """What a scenario's picture draws."""

    episodes: Episodes
    compliant: Episodes
    episode: Episodes  # The one that is followed step by step, to its end. It has no episode axis.
    twin: Episodes  # A compliant one, likewise.
    totals: tuple[Any, Any]  # The summed LLR of each.

    def steps(self, lap: int) -> int:
        """Enough of them for a `lap` and for what follows the goal."""
        return min(max(lap, int(self.episode.success.argmax()) + 20), len(self.episode.state))
