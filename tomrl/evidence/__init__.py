"""What a look would show: action divergence, state ratio and the signal ψ."""

from tomrl.evidence import state_ratio
from tomrl.evidence.distributions import Categorical, Gaussian
from tomrl.evidence.divergence import categorical_kl, gaussian_kl
from tomrl.evidence.ratio import pair_loss
from tomrl.evidence.signal import evidence_per_look, expected_evidence

__all__ = [
    "Categorical",
    "Gaussian",
    "categorical_kl",
    "evidence_per_look",
    "expected_evidence",
    "gaussian_kl",
    "pair_loss",
    "state_ratio",
]
