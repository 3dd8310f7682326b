"""How far a profile is from equilibrium."""

from ._ascent import exploitability_lower_bound
from ._certificate import Certificate, best_response, certify
from ._estimate import ExploitabilityEstimate, estimate_exploitability
from ._exploitability import exploitability, projected_gradient_norm, regularized_exploitability

__all__ = [
    "Certificate",
    "ExploitabilityEstimate",
    "best_response",
    "certify",
    "estimate_exploitability",
    "exploitability",
    "exploitability_lower_bound",
    "projected_gradient_norm",
    "regularized_exploitability",
]
