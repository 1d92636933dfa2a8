"""What each mode does to the terminal cost V over each cell, and whether it may be used there."""

import math
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.between import Envelope
from lcmpc_explicit.exact.model import Model, quadratic
from lcmpc_explicit.kernels import (
    abs_dot,
    affine,
    cell_centre,
    in_polytope,
    kernel,
    quadratic_and_slope,
    step,
)

# The flags of one mode in one cell.
PERMITTED = 1  # obeys the rules of the core and the basin
SAFE = 2  # permitted, and the cell and its image keep the constraints
ABSORBED = 4  # the image lies in the basin, so its cells need no proof
IN_BASIN = 8  # the cell touches the basin

LIMIT = 2**29  # weights lie within this, ranks below it

# The builder errs on the safe side by more than the checker does, so that they never disagree.
_ROUND_UP = 1 + 1e-9
_FLOAT32_UP = 1 + 2.0**-22  # a lower bound is divided by this, so that float32 cannot round it up
_LEAST_RATIO = 1e-12  # of the next V to the present one; it keeps the logarithm finite


class ProofConstants(NamedTuple):
    """The constants of one attempt at a proof. Radii are square roots of V."""

    cells: Ints  # (n,)
    width: Floats  # (n,)
    half: Floats  # (n,), half a cell and the state error
    inner_half: Floats  # (n,), a little less than the checker's, where ``half`` is a little more
    H: Floats  # (r, n), all constraints
    cell_limit: Floats  # (r,), on H x for a cell's centre
    image_limit: Floats  # (m, r), on H x for the image of a cell's centre
    gain: float
    contraction: float  # of V under the cycle's mode
    disturbance_radius: float  # the radius that one step's disturbance can add
    disturbed: bool  # then it is enough to reach a cell that touches the core
    core: float
    unit: float  # of V, for what is kept in float32
    basin_inner: float  # states this near pass the basin test; negative without a basin
    basin_outer: float  # no state further than this passes it


class _Levels(NamedTuple):
    """V over one cell."""

    centre: float
    least: float
    most: float
    touches_core: bool  # certainly, so that the checker finds the same
    touches_basin: bool


class _Scratch(NamedTuple):
    """Vectors (n,) of the cell and the mode at hand."""

    x: Floats  # the cell's centre
    image: Floats
    slope: Floats  # half the gradient of V at the centre
    image_slope: Floats  # and at its image


def weigh_moves(
    model: Model, constants: ProofConstants, j: int, weight: Ints, flags: Ints, least_value: Floats
) -> None:
    """Fill phase j's ``weight`` and ``flags`` (cells, m), and each cell's least V.

    A weight is how far the cell's rank must exceed those of the cells that its image touches.
    """
    S = np.ascontiguousarray(model.A.mT @ model.P[(j + 1) % len(model.P)] @ model.A)
    sides = np.array([constants.half, constants.inner_half, constants.width / 4])
    curves = tuple(quadratic(np.abs(model.P[j]), sides).tolist())
    scratch = _Scratch(*np.empty((4, len(model.axes))))
    _weigh_cells(model, constants, j, S, curves, scratch, weight, flags, least_value)


@kernel
def _weigh_cells(
    model: Model,
    constants: ProofConstants,
    j: int,
    S: Floats,
    curves: tuple[float, ...],
    scratch: _Scratch,
    weight: Ints,
    flags: Ints,
    least_value: Floats,
) -> None:
    """The loop of `weigh_moves`. ``S`` is ``A' P A`` for each mode, with the next phase's ``P``.

    ``curves`` bound ``d' P d`` for any ``d`` within ``half``, within ``inner_half``, and within a
    quarter of a cell. A ratio of V never divides by less than the last of these.
    """
    curve, inner_curve, divisor = curves
    for cell in range(len(weight)):
        cell_centre(model.lower, constants.width, constants.cells, cell, scratch.x, model.axes)
        levels = _bound_levels(model, constants, j, curve, inner_curve, scratch)
        least_value[cell] = levels.least / constants.unit / _FLOAT32_UP
        inside = in_polytope(constants.H, constants.cell_limit, scratch.x, model.axes)
        for u in range(len(model.A)):
            weight[cell, u], found = _weigh_move(
                model, constants, j, u, S, divisor, levels, scratch
            )
            flags[cell, u] = found if inside else found & ~SAFE


@step
def _bound_levels(
    model: Model,
    constants: ProofConstants,
    j: int,
    curve: float,
    inner_curve: float,
    scratch: _Scratch,
) -> _Levels:
    value = quadratic_and_slope(model.P[j], scratch.x, model.cycle[j], scratch.slope, model.axes)
    rise = 2 * abs_dot(scratch.slope, constants.half, model.axes)
    inner_rise = 2 * abs_dot(scratch.slope, constants.inner_half, model.axes)
    least = _least_level(value, rise, curve) / _ROUND_UP
    return _Levels(
        value,
        least,
        (value + rise + curve) * _ROUND_UP,
        _least_level(value, inner_rise, inner_curve) * _ROUND_UP <= constants.core,
        constants.basin_outer > 0 and least <= constants.basin_outer**2,
    )


@step
def _least_level(value: float, rise: float, curve: float) -> float:
    """The better of two lower bounds on V: its tangent, and the triangle inequality."""
    gap = max(math.sqrt(max(value, 0.0)) - math.sqrt(curve), 0.0)
    return max(value - rise, gap * gap)


@step
def _weigh_move(
    model: Model,
    constants: ProofConstants,
    j: int,
    u: int,
    S: Floats,
    divisor: float,
    levels: _Levels,
    scratch: _Scratch,
) -> tuple[int, int]:
    """The weight and the flags of one mode in one cell."""
    core = constants.core
    own = u == model.cycle_modes[j]
    flags = IN_BASIN * levels.touches_basin
    floor = max(levels.least, core)
    # Condition (b): only the cycle's mode may be used in a cell that touches the core.
    if levels.least <= core and not own and not (constants.disturbed and constants.basin_outer < 0):
        return LIMIT, flags
    affine(model.A[u], model.b[j, u], scratch.x, scratch.image, model.axes)
    t, excess = _bound_next_level(
        model, j, u, S[u], constants.half, levels.centre, divisor, scratch
    )
    ratio = min(t + max(excess, 0.0) / floor, constants.contraction if own else np.inf)
    growth = math.sqrt(max(ratio, _LEAST_RATIO)) + constants.disturbance_radius / math.sqrt(floor)
    growth *= _ROUND_UP
    farthest = math.sqrt(levels.most)
    weight = math.ceil(min(max(2 * constants.gain * math.log(growth) + 1, -LIMIT), LIMIT))

    # Condition (f): a state that passes the basin test must lower V, and pass the test again.
    stays = weight <= 0 and growth * min(farthest, constants.basin_outer) <= constants.basin_inner
    if levels.most > core and levels.touches_basin and not stays:
        return LIMIT, flags
    if levels.most <= core or (constants.disturbed and levels.touches_core):
        weight = -LIMIT
    core_image = math.sqrt(constants.contraction * core) + constants.disturbance_radius
    absorbed = max(growth * farthest, core_image) <= constants.basin_inner
    safe = in_polytope(constants.H, constants.image_limit[u], scratch.image, model.axes)
    return weight, flags | PERMITTED | SAFE * safe | ABSORBED * absorbed


@step
def _bound_next_level(
    model: Model,
    j: int,
    u: int,
    S: Floats,
    half: Floats,
    value: float,
    divisor: float,
    scratch: _Scratch,
) -> tuple[float, float]:
    """A ratio t, and an excess, such that ``V(next) <= t V + excess`` all over the cell."""
    n = len(model.axes)
    after = j + 1 if j + 1 < len(model.cycle) else 0
    value_next = quadratic_and_slope(
        model.P[after], scratch.image, model.cycle[after], scratch.image_slope, model.axes
    )
    t = value_next / max(value, divisor)
    excess = value_next - t * value
    for i in range(n):
        slope = -t * scratch.slope[i]
        for k in range(n):
            slope += scratch.image_slope[k] * model.A[u, k, i]
            entry = S[i, k] - t * model.P[j, i, k]
            excess += (max(entry, 0.0) if i == k else abs(entry)) * half[i] * half[k]
        excess += 2 * abs(slope) * half[i]
    return t, excess


@kernel
def forbid_breaches(
    model: Model,
    constants: ProofConstants,
    j: int,
    u: int,
    envelope: Envelope,
    limit: Floats,
    flags: Ints,
) -> None:
    """Take mode u from the cells of phase j in which it can pass ``limit`` between samples.

    The basin is sized so that the cycle's own mode cannot, so that one stays PERMITTED.
    """
    n = len(model.axes)
    source = j % envelope.c.shape[1]
    lost = SAFE if u == model.cycle_modes[j] else SAFE | PERMITTED
    x, low, high = np.empty(n), np.empty(n), np.empty(n)
    for cell in range(len(flags)):
        cell_centre(model.lower, constants.width, constants.cells, cell, x, model.axes)
        for i in range(n):
            low[i] = max(x[i] - constants.half[i], model.lower[i])
            high[i] = min(x[i] + constants.half[i], model.upper[i])
        for r in range(len(limit)):
            if _highest(constants.H[r], low, high) + envelope.travel[r] <= limit[r]:
                continue
            for k in range(len(envelope.G)):
                if not _highest(envelope.G[k, r], low, high) + envelope.c[k, source, r] <= limit[r]:
                    flags[cell, u] &= ~lost
                    break


@step
def _highest(row: Floats, low: Floats, high: Floats) -> float:
    total = 0.0
    for i in range(len(row)):
        total += max(row[i] * low[i], row[i] * high[i])
    return total
