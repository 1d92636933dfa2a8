"""What each mode does to the terminal cost V over each cell, and whether it may be used there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.problem.between import Envelope

PERMITTED = 1  # obeys the rules of the core and the basin
SAFE = 2  # permitted, and the cell and its image keep the constraints
ABSORBED = 4  # the image lies in the basin, so its cells need no proof
IN_BASIN = 8  # the cell touches the basin

LIMIT = 2**29  # weights lie within this, ranks below it

# The builder errs on the safe side by more than the checker does, so that they never disagree.
_ROUND_UP = 1 + 1e-9


class ProofConstants(NamedTuple):
    """The constants of one attempt at a proof. Radii are square roots of V."""

    cells: Ints  # (n,)
    width: Floats  # (n,)
    half: Floats  # (n,), half a cell and the state error
    inner_half: (
        Floats  # (n,), a little less than the checker's half, where ``half`` is a little more
    )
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


@njit(cache=True, nogil=True)
def weigh_moves(
    model: Model, constants: ProofConstants, j: int, weight: Ints, flags: Ints, least_value: Floats
) -> None:
    """Fill phase j's ``weight`` and ``flags`` (cells, m), and each cell's least V.

    A weight is how far the cell's rank must exceed those of the cells that its image touches.
    """
    n, m = len(model.axes), len(model.A)
    after, half, core = (j + 1) % len(model.cycle), constants.half, constants.core
    P, P_next, A = model.P[j], model.P[after], model.A
    S = np.zeros((m, n, n))
    curve, inner_curve, divisor = 0.0, 0.0, 0.0
    for i in range(n):
        for k in range(n):
            curve += abs(P[i, k]) * half[i] * half[k]
            inner_curve += abs(P[i, k]) * constants.inner_half[i] * constants.inner_half[k]
            divisor += abs(P[i, k]) * constants.width[i] * constants.width[k] / 16
            for u in range(m):
                for a in range(n):
                    for b in range(n):
                        S[u, i, k] += A[u, a, i] * P_next[a, b] * A[u, b, k]
    core_image = math.sqrt(constants.contraction * core) + constants.disturbance_radius
    x, y, Pz, Py = np.empty(n), np.empty(n), np.empty(n), np.empty(n)

    for cell in range(len(weight)):
        rest = cell
        for i in range(n - 1, -1, -1):
            x[i] = model.lower[i] + (rest % constants.cells[i] + 0.5) * constants.width[i]
            rest //= constants.cells[i]
        value, slope, inner_slope, inside = 0.0, 0.0, 0.0, True
        for i in range(n):
            total = 0.0
            for k in range(n):
                total += P[i, k] * (x[k] - model.cycle[j, k])
            Pz[i] = total
            value += total * (x[i] - model.cycle[j, i])
            slope += 2 * abs(total) * half[i]
            inner_slope += 2 * abs(total) * constants.inner_half[i]
        for r in range(len(constants.H)):
            total = 0.0
            for i in range(n):
                total += constants.H[r, i] * x[i]
            inside &= total <= constants.cell_limit[r]
        gap = max(math.sqrt(max(value, 0.0)) - math.sqrt(curve), 0.0)
        least, most = max(value - slope, gap * gap) / _ROUND_UP, (value + slope + curve) * _ROUND_UP
        least_value[cell] = (
            least / constants.unit / (1 + 2.0**-22)
        )  # stays a lower bound in float32
        gap = max(math.sqrt(max(value, 0.0)) - math.sqrt(inner_curve), 0.0)
        surely_touches_core = max(value - inner_slope, gap * gap) * _ROUND_UP <= core
        floor, farthest = max(least, core), math.sqrt(most)
        in_basin = constants.basin_outer > 0 and least <= constants.basin_outer**2
        disturbance_radius = constants.disturbance_radius / math.sqrt(floor)

        for u in range(m):
            flags[cell, u], weight[cell, u] = IN_BASIN * in_basin, LIMIT
            if least <= core and u != model.cycle_modes[j]:
                continue
            for i in range(n):
                total = model.b[j, u, i]
                for k in range(n):
                    total += A[u, i, k] * x[k]
                y[i] = total
            value_next, safe = 0.0, inside
            for r in range(len(constants.H)):
                total = 0.0
                for i in range(n):
                    total += constants.H[r, i] * y[i]
                safe &= total <= constants.image_limit[u, r]
            for i in range(n):
                total = 0.0
                for k in range(n):
                    total += P_next[i, k] * (y[k] - model.cycle[after, k])
                Py[i] = total
                value_next += total * (y[i] - model.cycle[after, i])
            t = value_next / max(value, divisor)
            excess = value_next - t * value
            for i in range(n):
                total = -t * Pz[i]
                for k in range(n):
                    total += Py[k] * A[u, k, i]
                    entry = S[u, i, k] - t * P[i, k]
                    excess += (max(entry, 0.0) if i == k else abs(entry)) * half[i] * half[k]
                excess += 2 * abs(total) * half[i]
            ratio = t + max(excess, 0.0) / floor
            if u == model.cycle_modes[j]:
                ratio = min(ratio, constants.contraction)
            growth = (math.sqrt(max(ratio, 1e-12)) + disturbance_radius) * _ROUND_UP
            rank_step = math.ceil(
                min(max(2 * constants.gain * math.log(growth) + 1, -LIMIT), LIMIT)
            )
            if most <= core:
                rank_step = -LIMIT
            elif in_basin and (
                rank_step > 0
                or growth * min(farthest, constants.basin_outer) > constants.basin_inner
            ):
                continue
            if constants.disturbed and surely_touches_core:
                rank_step = -LIMIT
            absorbed = max(growth * farthest, core_image) <= constants.basin_inner
            weight[cell, u] = rank_step
            flags[cell, u] |= PERMITTED | SAFE * safe | ABSORBED * absorbed


@njit(cache=True, nogil=True)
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
    n, source = len(model.axes), j % envelope.c.shape[1]
    lost = SAFE if u == model.cycle_modes[j] else SAFE | PERMITTED
    low, high = np.empty(n), np.empty(n)
    for cell in range(len(flags)):
        rest = cell
        for i in range(n - 1, -1, -1):
            x = model.lower[i] + (rest % constants.cells[i] + 0.5) * constants.width[i]
            low[i] = max(x - constants.half[i], model.lower[i])
            high[i] = min(x + constants.half[i], model.upper[i])
            rest //= constants.cells[i]
        for r in range(len(limit)):
            if _highest(constants.H[r], low, high) + envelope.travel[r] <= limit[r]:
                continue
            for k in range(len(envelope.G)):
                if not _highest(envelope.G[k, r], low, high) + envelope.c[k, source, r] <= limit[r]:
                    flags[cell, u] &= ~lost
                    break


@njit(cache=True, nogil=True, inline="always")
def _highest(row: Floats, low: Floats, high: Floats) -> float:
    total = 0.0
    for i in range(len(row)):
        total += max(row[i] * low[i], row[i] * high[i])
    return total
