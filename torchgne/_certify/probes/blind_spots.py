"""Where a slope misleads: at a jump on a bound, where it has underflowed or cancelled to 0, and in a valley."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._core import autodiff
from ..._core.active_set import ActiveSet
from ..._core.cost_jacobians import LARGEST_DENSE
from ..._core.host import any_of_each
from ..._core.tensors import WIDE, finite_or_zero, left_axis
from ..._core.tolerances import FEW_ROUNDINGS, UNKNOWN_ROUNDINGS
from ..._lowered.equilibrium import equilibrium_problem
from ..profile import Profile
from ..scale import is_held, stacked, units

# Players with more variables than this are not searched for jumps, which takes an evaluation for each.
_JUMP_WIDTH = 256
# The decades on the way from the anchor in which a slope is looked at, and the share at which it is faint.
_FADE_DECADES, _FAINT = 24, 1e-9
# A Newton step of this share of a variable's length shows that no equilibrium is near.
_FAR_STEP = 0.1
# Where dynamics amplify the stakes by more than this, Newton's step no longer sees the directions that they spare.
_MOST_AMPLIFIED = 1e9
# The names of torch's functions whose slope is never 0, yet rounds to it. Each rises with its first argument.
_SATURATING = frozenset(
    "exp exp2 expm1 sigmoid expit logsigmoid log_sigmoid softplus tanh erf ndtr log_ndtr softmax".split()  # noqa: SIM905
)

# The lengths beyond a faded slope at which a fall is sought.
_BEYOND = 10


def jumps(profile: Profile, inside: Tensor | None = None) -> Tensor:
    """The variables `(*batch, D)` that lose at once by leaving their bound, as a firm with a fixed cost does.

    Those that are `inside` count too, if they lose at once by following their slope.
    """
    x, layout, region = profile.x, profile.layout, profile.region
    inward = (x <= region.lower).to(x.dtype) - (x >= region.upper).to(x.dtype)
    inside = torch.zeros_like(x, dtype=torch.bool) if inside is None else inside & (inward == 0)
    inward = torch.where(inside, -profile.field.sign(), inward)
    if layout.width > _JUMP_WIDTH or not inward.any():
        return torch.zeros_like(x, dtype=torch.bool)
    # So short that no slope could explain the loss, unless it is infinite, and then it holds the variable as well.
    step = inward * (FEW_ROUNDINGS * profile.stored_eps * x.abs()).clamp_min(torch.finfo(torch.float32).tiny)
    step = torch.where(inside, 2 * inward * profile.blur, step)
    slots = left_axis(layout.slot == torch.arange(layout.width, device=x.device)[:, None], x.ndim - 1)
    parts = autodiff.chunks(layout.width, x.numel() * profile.game.payoffs.deviation_cost, x)
    losses = -torch.cat([profile.regrets(x + step * slots[part]) for part in parts])
    noise = layout.spread(profile.tolerance.bends + UNKNOWN_ROUNDINGS * profile.eps * profile.utilities.abs())
    return (inward != 0) & (layout.unpad(losses.movedim(0, -1)) > noise + 2 * (profile.field * step).abs())


class _Leak(TorchFunctionMode):
    """Adds 1 to the slope of each saturating function, and leaves its value alone."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").removeprefix("special_")
        position = 0 if name in (*_SATURATING, "erfc", "__rpow__") else 1 if name in ("pow", "__pow__") else len(args)
        argument = args[position] if position < len(args) else None
        if not isinstance(argument, Tensor) or not argument.requires_grad:
            return result
        return result + (-1 if name == "erfc" else 1) * (argument - argument.detach())


def _flat(profile: Profile) -> Tensor:
    lower, upper = profile.region.enclosure
    return (profile.scale.terms == 0) & (lower < upper)


def _open_outwards(profile: Profile) -> Tensor:
    """The variables that have left the anchor, and could go on for ever."""
    x, anchor, (lower, upper) = profile.x, profile.region.anchor, profile.region.enclosure
    return torch.where(x > anchor, upper, lower).isinf() & (x != anchor)


def misled(profile: Profile, y: Tensor, on_kink: Tensor, estimate: Tensor) -> Tensor:
    """`(*batch)`: the slopes pass, and so does the `estimate` of all gains, yet that does not show an equilibrium."""
    scale, outwards = profile.scale, _open_outwards(profile)
    faded, unexplained = scale.faded & outwards, (scale.explained < 1) & outwards
    some_flat, some_faded, some_unexplained = any_of_each(_flat(profile), faded, unexplained)
    found = torch.zeros_like(profile.feasible)
    if some_flat:
        found = found | hidden_slopes(profile).any(-1)
    if some_faded:
        found = found | _fades_out(profile, faded)
    if some_unexplained:
        # A step that knows nothing of a kink would leave it.
        found = found | (_drifts(profile, y, unexplained) & ~on_kink)
    return found if profile.tolerance.ceiling is None else found | _amplified(profile, y, on_kink, estimate)


def hidden_slopes(profile: Profile) -> Tensor:
    """`(*batch, D)`: the sign of each utility's slope that has underflowed, where the variable could follow it.

    A utility that is flat to the last bit may be truly flat, or the far tail of a bump. Only its code can tell.
    """
    x, (lower, upper), flat = profile.x, profile.region.enclosure, _flat(profile)
    if profile.game.payoffs.affine or profile.game.known_quadratic or not flat.any():
        return torch.zeros_like(x)

    def leaking(b: Tensor) -> Tensor:
        with _Leak():
            return profile.regrets(b)

    slope = autodiff.gradient(leaking, x).nan_to_num(0.0)
    return torch.where(flat & torch.where(slope > 0, x < upper, x > lower), slope.sign(), 0)


def _fades_out(profile: Profile, faded: Tensor) -> Tensor:
    """`(*batch)`: some utility rises towards a limit, as x / (1 + x) does, and only rounding has stopped it.

    A true maximum has a fall behind it, and a true plateau begins at once, with no slopes of next to nothing.
    """
    x, layout, anchor = profile.x, profile.layout, profile.region.anchor
    faded = faded & ~is_held(profile.region, x)
    if not faded.any():
        return faded.any(-1)
    way = torch.where(faded, x - anchor, 0)
    beyond = autodiff.or_nan(profile.regrets, (x + _BEYOND * way).unsqueeze(0), layout.players)[0]
    falls = beyond < -UNKNOWN_ROUNDINGS * profile.eps * profile.utilities.abs()
    shares = left_axis(0.1 ** torch.arange(_FADE_DECADES).to(x).unsqueeze(-1), x.ndim - 1)
    points = torch.where(faded, anchor + shares * way, x)
    slopes = finite_or_zero(stacked(profile.field_at, profile.game.payoffs.deviation_cost)(points)).abs()
    faint = ((slopes > 0) & (slopes < _FAINT * slopes.amax(0))).any(0)
    return (faded & faint & ~layout.spread(falls)).any(-1)


def _drifts(profile: Profile, y: Tensor, suspect: Tensor) -> Tensor:
    """`(*batch)`: the slopes are small, yet only a long move outwards would remove them.

    Where players follow each other, a faint pull on all of them is no larger than the slopes that storing the
    profile causes. Newton's step tells the two apart: it undoes rounding by a move as small as the rounding.
    """
    game, x, way = profile.game, profile.x, profile.x - profile.region.anchor
    if game.precise_dtype != WIDE or (x.shape[-1] > LARGEST_DENSE and not game.jacobian_size):
        return torch.zeros_like(profile.feasible)
    move = _newton_step(profile, y)[0]
    return (suspect & (move / way > _FAR_STEP) & (move.abs() > _FAR_STEP * units(profile.region))).any(-1)


def _amplified(profile: Profile, y: Tensor, on_kink: Tensor, estimate: Tensor) -> Tensor:
    """`(*batch)`: a gain may be above its ceiling, though within tolerance.

    Unstable dynamics make a few directions so steep that they are all of the stakes, and hide a gain in the others.
    Newton's step weighs each direction by its own curvature.
    """
    tolerance, layout = profile.tolerance, profile.layout
    assert tolerance.ceiling is not None
    unseen = tolerance.most_gains > _MOST_AMPLIFIED * tolerance.ceiling
    doubtful = ~unseen & (tolerance.gains.minimum(estimate.unsqueeze(-1)) > tolerance.ceiling)
    if doubtful.any():
        move, slopes = _newton_step(profile, y)
        promised = layout.total(move * slopes).abs() / 2
        unseen = unseen | (doubtful & ~(promised <= tolerance.ceiling) & ~on_kink.unsqueeze(-1))
    return unseen.any(-1)


def _newton_step(profile: Profile, y: Tensor) -> tuple[Tensor, Tensor]:
    """The move, and the slopes that it removes."""
    problem, x = equilibrium_problem(profile.game, profile.game.is_general), profile.x
    y = finite_or_zero(problem.ownership.pairs(y) if problem.ownership else y)
    point, jacobian = problem.at(x), problem.linearize(x, y)
    scales = problem.scales(point, jacobian)
    move = ActiveSet.guess(problem, point, y, scales).step(problem, point, y, jacobian, scales)[0]
    return move, point.stationarity(y)
