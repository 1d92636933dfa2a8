"""The linear design of one operating region: its MPC weights and its closed-loop behaviour.

The switched plant is averaged over the duty ratios of the region's steady state. The cost-to-go of
that averaged plant under LQR becomes the terminal cost, which is why a short horizon is enough.
States and outputs are per unit, as in design/operating.py, and times are in samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.regulator.design.linear import (
    closed_loop_time,
    energy_coefficients,
    slew_within_headroom,
    solve_lqr,
    stage_cost,
)
from lcmpc_explicit.controllers.regulator.design.operating import TINY, OperatingPoints

#: These are added to each duty ratio, so that a mode which the steady state does not use still
#: counts as a weak input, in the LQR and in following a ramp.
_LQR_DUTY_FLOOR = 0.05
_RAMP_DUTY_FLOOR = 0.01
#: The LQR's input weight, over the largest cost of a unit input. It is above 1 because duty ratios
#: saturate, so the terminal cost must not count on a deadbeat response.
_INPUT_WEIGHT = 2
#: Singular values below this share of the largest belong to modes that duplicate others.
_RANK_TOLERANCE = 1e-9
#: When a ramp ends, its extra current must be gone within this share of the time constant, or the
#: output overshoots. That rule may slow the ramp by no more than the second factor.
_BRAKING_TIME = 0.7
_MAX_SLOWDOWN = 20


class RegionDesign(NamedTuple):
    """The design of one region. From `design_regions`, each field has a first axis of regions."""

    averaged_A: Floats  # (n, n)
    A: Floats  # (m, n, n), for each mode
    drift: Floats  # (m, n): how far each mode moves the steady state in one sample
    Q: Floats  # (n, n), the stage cost
    P: Floats  # (n, n), the terminal cost
    time_constant: Floats  # (), of the slowest output in closed loop
    state_per_output: Floats  # (n, ny): how the steady state moves with each reference
    slew_rate: Floats  # (ny,): the fastest ramp of each reference that the plant can follow
    axes: Floats  # (n, n): the columns are the directions in which the error is tabulated
    step_sizes: Floats  # (n,): how far switching moves the error along each axis, largest first


class _AveragedPlant(NamedTuple):
    """The plant at one steady state. Rows are the n changes of state, then the ny output errors."""

    x: Floats  # (n,)
    duty: Floats  # (m,)
    jacobian: Floats  # (n + ny, n), averaged over the duty ratios
    response: Floats  # (m, n + ny): the value of each row under each mode, at x


def design_regions(operating: OperatingPoints, energy_weight: float) -> RegionDesign:
    """Design each region at its centre. ``energy_weight`` is the cost of the stored energy."""
    energy = energy_coefficients(operating.node_models)
    designs = [_design_region(operating, node, energy, energy_weight) for node in operating.centres]
    return RegionDesign(*map(np.array, zip(*designs, strict=True)))


def _design_region(
    operating: OperatingPoints, node: int, energy: Floats, energy_weight: float
) -> RegionDesign:
    n = len(energy)
    plant = _average(operating, node)
    drift = plant.response[:, :n]
    A = np.eye(n) + plant.jacobian[:n]
    B = drift.T * np.sqrt(plant.duty + _LQR_DUTY_FLOOR)  # the inputs are changes of duty ratio
    C = plant.jacobian[n:]
    Q = stage_cost(C, energy, energy_weight)
    R = _INPUT_WEIGHT * np.linalg.eigvalsh(B.T @ Q @ B)[-1] * np.eye(B.shape[1])
    P, _, closed_loop = solve_lqr(operating, node, A, B, Q, R)
    P_factor = np.linalg.cholesky(P).T

    state_per_output, state_per_slope, duty_per_slope = _reference_sensitivities(plant)
    time_constant = closed_loop_time(closed_loop, C, state_per_output)
    axes, step_sizes = _principal_axes(P_factor, drift)
    slew_rate = slew_within_headroom(operating, plant.x, state_per_slope, duty_per_slope)
    # The switches remove a ramp's extra state at the rate that their spare duty ratio allows.
    braking_rate = max(step_sizes[0] * (1 - plant.duty.max()), TINY)
    braking_per_slope = np.linalg.norm(P_factor @ state_per_slope, axis=0) / braking_rate
    return RegionDesign(
        averaged_A=A,
        A=np.eye(n) + operating.node_models[node][:, :n, 1:],
        drift=drift,
        Q=Q,
        P=P,
        time_constant=time_constant,
        state_per_output=state_per_output,
        slew_rate=_slew_without_overshoot(slew_rate, braking_per_slope, time_constant),
        axes=axes,
        step_sizes=step_sizes,
    )


def _average(operating: OperatingPoints, node: int) -> _AveragedPlant:
    model = operating.node_models[node]
    x = operating.steady.x[node]
    duty = operating.steady.duty[node]
    return _AveragedPlant(x, duty, np.tensordot(duty, model[..., 1:], 1), model @ np.append(1, x))


def _principal_axes(P_factor: Floats, drift: Floats) -> tuple[Floats, Floats]:
    """The axes (n, n) along which the modes differ most, and by how much (n,) in one sample.

    The axes are orthonormal under the terminal cost, P = P_factor' P_factor.
    """
    n = len(P_factor)
    directions, singular_values, _ = np.linalg.svd(P_factor @ (drift - drift.mean(axis=0)).T)
    # With two modes, the factor of sqrt(2) gives exactly the distance between their drifts.
    step_sizes = np.append(singular_values, np.zeros(n))[:n] * np.sqrt(2)
    return np.linalg.solve(P_factor, directions), step_sizes


def _reference_sensitivities(plant: _AveragedPlant) -> tuple[Floats, Floats, Floats]:
    """What the averaged plant needs in order to follow its references.

    Returns the change of state (n, ny) for a unit change of each reference, and then the extra
    state (n, ny) and the weighted extra duty ratios (m, ny) for a unit slope of each reference.
    """
    n = len(plant.x)
    ny = len(plant.jacobian) - n
    duty_weights = np.sqrt(plant.duty + _RAMP_DUTY_FLOOR)
    # The last row says that the changes of the duty ratios add up to zero.
    system = np.block(
        [[plant.jacobian, plant.response.T * duty_weights], [np.zeros(n), duty_weights]]
    )
    row_scale = np.maximum(np.abs(system).max(axis=1, keepdims=True), TINY)

    def solve(state_rate: Floats, output: Floats) -> Floats:
        right_side = np.vstack([state_rate, output, np.zeros(ny)])
        return np.linalg.lstsq(system / row_scale, right_side / row_scale, _RANK_TOLERANCE)[0]

    state_per_output = solve(np.zeros((n, ny)), np.eye(ny))[:n]
    per_slope = solve(state_per_output, np.zeros((ny, ny)))
    return state_per_output, per_slope[:n], per_slope[n:]


def _slew_without_overshoot(
    slew_rate: Floats, braking_per_slope: Floats, time_constant: Floats
) -> Floats:
    """Lower ``slew_rate`` (ny,) until the plant can stop in time when the ramp ends."""
    stoppable = _BRAKING_TIME * time_constant / np.maximum(braking_per_slope, TINY)
    return np.minimum(slew_rate, np.maximum(stoppable, slew_rate / _MAX_SLOWDOWN))
