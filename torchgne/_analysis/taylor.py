"""Bounds on how far a function rises over a box from a centre c, by Taylor's theorem with interval derivatives.

With d = x - c, G the gradient's enclosure on the box, g that at c, and H the Hessian's on the box,

    f(x) - f(c)  <=  max G . d        and        f(x) - f(c)  <=  max g . d + sum_j h_j d_j^2 / 2

for any h with H <= diag(h). Gershgorin's discs give one h (Adjiman et al. 1998), and an eigenvalue another. The first
bound closes a box by a slope's sign, and the second by concavity. Rows r >= 0 enter as f + y . r, for any y >= 0.
"""

import numpy as np

from .._core.arrays import Array
from .._core.record.intervals import EPS, Interval
from .._core.tolerances import ROUNDINGS
from .jets import pairs

# Rounds of guessing which rows and sides are active.
_GUESSES = 3


def square(packed: Array, width: int) -> Array:
    """`(pairs, m) -> (m, width, width)`."""
    rows, columns = pairs(width)
    full = np.empty((packed.shape[1], width, width))
    full[:, rows, columns] = full[:, columns, rows] = packed.T
    return full


def rise(on_box: Interval, at_centre: Interval, below: Array, above: Array) -> Array:
    """The derivatives have shape `(channels - 1, m)`. The box reaches `below` and `above` `(m, width)` from c."""
    width = below.shape[1]
    curvatures = [np.zeros_like(below), *diagonal_bounds(on_box[width:], below + above)]
    slopes = [on_box[:width]] + [at_centre[:width]] * (len(curvatures) - 1)
    h = np.array(curvatures)
    upwards = _parabola_top(np.array([slope.hi.T for slope in slopes]), h, above)
    downwards = _parabola_top(np.array([-slope.lo.T for slope in slopes]), h, below)
    return np.maximum(upwards, downwards).sum(2).min(0)


def _parabola_top(slope: Array, curvature: Array, reach: Array) -> Array:
    """The maximum of slope t + curvature t^2 / 2 for t from 0 to `reach`."""
    t = np.where(curvature < 0, np.minimum(np.maximum(slope / -curvature, 0), reach), reach)
    linear, quadratic = slope * t, curvature * t * t / 2
    top = linear + quadratic + ROUNDINGS * EPS * (np.abs(linear) + np.abs(quadratic))
    return np.where(t == 0, 0, np.maximum(np.fmin(top, np.inf), 0))


def diagonal_bounds(hessian: Interval, widths: Array) -> list[Array]:
    """Vectors h `(m, width)` with H <= diag(h), on the variables that have a width."""
    width = widths.shape[1]
    diagonal = hessian.hi[:width].T
    if width == 1:
        return [diagonal]
    free = widths > 0
    across = free[:, :, None] & free[:, None, :] & ~np.eye(width, dtype=bool)
    sizes = np.where(across, square(hessian.magnitude, width), 0)
    discs = diagonal + np.where(free, (sizes * widths[:, None, :]).sum(2) / widths, 0) * (1 + ROUNDINGS * EPS)

    # H is at most its middle plus the rows' sums of its radius, in units that give the diagonal a size of 1.
    roots = np.where(free & (diagonal != 0), np.sqrt(np.abs(diagonal)), 1)
    units = roots[:, :, None] * roots[:, None, :]
    matrix = np.where(across, square(hessian.middle, width) / units, 0)
    radius = np.where(across, square(hessian.hi - hessian.lo, width) / (2 * units), 0).sum(2)
    matrix[:, range(width), range(width)] = np.where(free, np.sign(diagonal) + radius, -1)
    finite = np.isfinite(matrix).all((1, 2)) & np.isfinite(roots).all(1)
    top = np.full(len(matrix), np.inf)
    top[finite] = np.linalg.eigvalsh(matrix[finite])[:, -1] + ROUNDINGS * EPS * np.abs(matrix[finite]).sum((1, 2))
    return [np.fmin(discs, np.inf), top[:, None] * np.square(roots)]


def multipliers(slope: Array, normals: Array, usable: Array, equality: Array, below: Array, above: Array) -> Array:
    """Those `(m, count)` of the `usable` rows that best cancel `slope` where the box leaves room. Any would be valid.

    `normals` `(m, count, width)` are the rows' gradients.
    """
    widths = below + above
    moving = widths > 0
    best, least = np.zeros(usable.shape), _linear_rise(slope, below, above)
    for _ in range(_GUESSES):
        weights = widths * moving
        matrix = normals * weights[:, None, :] * usable[:, :, None]
        y = -(least_squares(matrix.swapaxes(1, 2), slope * weights))
        signed = np.where(equality, y, np.maximum(y, 0))
        left = slope + (signed[:, :, None] * normals).sum(1)
        found = _linear_rise(left, below, above)
        best = np.where((found < least)[:, None], signed, best)
        least = np.fmin(found, least)
        wrong = usable & (signed != y)
        usable = usable & ~wrong
        moving = moving & (wrong.any(1, keepdims=True) | (np.where(left > 0, above, below) > 0))
    return best


def _linear_rise(slope: Array, below: Array, above: Array) -> Array:
    return np.maximum(slope * above, -slope * below).sum(1)


def least_squares(matrix: Array, target: Array) -> Array:
    """Each column is first brought to size 1, so that their units do not decide which of them count."""
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    sizes = np.abs(matrix).max(1, keepdims=True)
    sizes[sizes == 0] = 1
    matrix = matrix / sizes
    if matrix.shape[2] == 1:
        inverse = matrix.swapaxes(1, 2) / np.maximum(np.square(matrix).sum(1, keepdims=True), 1)
    else:
        inverse = np.linalg.pinv(matrix)
    return np.nan_to_num((inverse @ target[:, :, None])[:, :, 0] / sizes[:, 0], posinf=0, neginf=0)
