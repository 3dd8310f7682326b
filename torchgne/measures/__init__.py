"""How far a profile is from equilibrium."""

from ._certificate import Certificate, best_response, certify
from ._exploitability import exploitability, projected_gradient_norm, regularized_exploitability

__all__ = [
    "Certificate",
    "best_response",
    "certify",
    "exploitability",
    "projected_gradient_norm",
    "regularized_exploitability",
]
