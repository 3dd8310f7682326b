"""The ranks of floating-point matrices, without rounding."""

import numpy as np

from .._core.arrays import Array

# 2 has a long period modulo this prime, and a product of two residues fits in 63 bits.
_PRIME = 2_147_483_629
_DIGITS = 53


def residues(data: Array) -> Array:
    """Each entry is an integer times a power of 2, and so has a residue modulo an odd prime."""
    fractions, exponents = np.frexp(data)
    powers = np.vectorize(lambda exponent: pow(2, int(exponent) - _DIGITS, _PRIME), otypes=[np.int64])(exponents)
    return np.ldexp(fractions, _DIGITS).astype(np.int64) % _PRIME * powers % _PRIME


def ranks(matrices: Array) -> Array:
    """Of a batch of `residues`. One is too low only where the prime happens to divide every largest minor."""
    each, rank = np.arange(len(matrices)), np.zeros(len(matrices), int)
    while matrices.shape[-1]:
        column, rest = matrices[..., 0], matrices[..., 1:]
        row = column.argmax(-1)
        pivot = column[each, row]
        # This also clears the pivot's own row.
        matrices = (np.maximum(pivot, 1)[:, None, None] * rest - column[..., None] * rest[each, row, None]) % _PRIME
        rank += pivot > 0
    return rank
