"""The linear theory behind both forms of the regulator: stage cost, LQR, and the fastest ramp.

States and outputs are per unit, as in operating.py, and times are in samples.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_discrete_are

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.regulator.design.operating import TINY, OperatingPoints
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.problem.views import constraints, unidirectional_states

#: A weak pull of every energy weight towards 1, which settles those of uncoupled states.
_ENERGY_REGULARISATION = 1e-3
#: The averaged plant is damped by this factor. Otherwise a lossless state that the switches cannot
#: move would leave the Riccati equation without a solution.
_LEAKAGE = 1 - 1e-7
#: A switched loop needs a few samples to respond, whatever the averaged model says.
_MIN_TIME_CONSTANT = 3.0
#: A ramp may use this share of the headroom in the duty ratios and the constraints. The rest is
#: left for the ripple and for disturbances.
_RAMP_HEADROOM = 0.6
#: A constraint counts as at least this share of the box away, so that a steady state on a limit
#: does not stop the ramp.
_MIN_CLEARANCE = 0.1
#: This keeps the slew rate finite for a ramp that needs no headroom.
_MIN_HEADROOM_USE = 1e-9


def energy_coefficients(models: Floats) -> Floats:
    """The coefficients w (n,) for which the sum of w x^2 is proportional to the stored energy.

    An inductor and a capacitor exchange energy without loss, so w_i |A_ij| = w_j |A_ji|. These
    equations are solved for log w by least squares, each weighted by the strength of its coupling.
    """
    n = models.shape[-1] - 1
    coupling = np.abs(models[:, :, :n, 1:]).mean(axis=0).max(axis=0)
    strength = np.triu(np.sqrt(coupling * coupling.T), 1)
    rows = [_ENERGY_REGULARISATION * np.eye(n)]
    right_sides = [np.zeros(n)]
    for i, j in zip(*np.nonzero(strength), strict=True):
        weight = strength[i, j] / strength.max()
        rows.append(weight * (np.eye(n)[[i]] - np.eye(n)[j]))
        right_sides.append(weight * np.log(coupling[[j], i] / coupling[i, j]))
    return np.exp(np.linalg.lstsq(np.vstack(rows), np.concatenate(right_sides))[0])


def stage_cost(C: Floats, energy: Floats, energy_weight: float) -> Floats:
    """Q = C'C + energy_weight diag(energy), with each row of C scaled to units of energy."""
    scaled_C = C / np.sqrt(np.maximum((C * C / energy).sum(axis=1, keepdims=True), TINY))
    return scaled_C.T @ scaled_C + energy_weight * np.diag(energy)


def solve_lqr(
    operating: OperatingPoints, node: int, A: Floats, B: Floats, Q: Floats, R: Floats
) -> tuple[Floats, Floats, Floats]:
    """The cost-to-go P, the gain K and the closed loop A - B K, for the plant at this node."""
    damped_A = A * _LEAKAGE
    try:
        P = solve_discrete_are(damped_A, B, Q, R)
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        np.linalg.cholesky(P)
    except (np.linalg.LinAlgError, ValueError):
        raise NoSolutionError(
            f"[ranges]: at {operating.describe(node)} the switches cannot hold the plant at its "
            "steady state; check that every state is damped or driven, and the signs in the "
            "equations"
        ) from None
    return P, K, damped_A - B @ K


def closed_loop_time(closed_loop: Floats, C: Floats, state_per_output: Floats) -> Floats:
    """The area under the output error after a unit step of the references.

    For a first-order loop, that area is its time constant.
    """
    summed_error = C @ np.linalg.solve(np.eye(len(closed_loop)) - closed_loop, state_per_output)
    return np.maximum(np.abs(summed_error).sum(axis=1).max(), _MIN_TIME_CONSTANT)


def slew_within_headroom(
    operating: OperatingPoints, x: Floats, state_per_slope: Floats, duty_per_slope: Floats
) -> Floats:
    """The slope (ny,) of each reference at which the duty ratios or a constraint set the limit."""
    limits = constraints(operating.problem)
    clearance = limits.h - limits.H @ operating.physical_state(x)
    min_clearance = _MIN_CLEARANCE * np.abs(limits.H) @ operating.extent
    clearance = np.maximum(clearance.reshape(-1), min_clearance)
    demand = np.abs(limits.H * operating.extent @ state_per_slope)
    if operating.problem.timer:  # a diode keeps its own lower limit
        demand[[len(x) + i for i in unidirectional_states(operating.problem)]] = 0
    use = np.maximum((demand / clearance[:, None]).max(axis=0), np.abs(duty_per_slope).max(axis=0))
    return _RAMP_HEADROOM / np.maximum(use, _MIN_HEADROOM_USE)
