"""The MPC problem of each operating region, for a timer's pulses.

Its first move is one of the patterns, and its terminal cost is the cost-to-go of the sampled plant
under LQR. Around the region's steady state, the error e obeys ``e+ = A e + B (s - s0)``, where s
is the pattern's **effect**. So the cost ``e+' P e+ + (s - s0)' R (s - s0)`` is least for the
pattern whose effect is nearest to the demand ``s0 - K e``. The table is indexed by that demand.

States and outputs are per unit, as in design/operating.py, and times are in samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.design.linear import (
    closed_loop_time,
    energy_coefficients,
    slew_within_headroom,
    solve_lqr,
    stage_cost,
)
from lcmpc_explicit.controllers.regulator.design.operating import TINY, OperatingPoints
from lcmpc_explicit.problem.timer import Patterns

#: B is fitted to the patterns within about this share of the whole effect from the steady one.
_NEIGHBOURHOOD = 0.15
#: The first axis has this many cells to a level, but no more cells than the second number.
_CELLS_PER_LEVEL = 4
_MOST_CELLS = 512
#: The second axis has a cell for each level, and reaches at most this many levels either way.
_MOST_IMBALANCE = 4
#: A steady state counts as at least this share of the whole effect from either of its ends.
_LEAST_HEADROOM = 0.1


class Axes(NamedTuple):
    """The table's axes. Along each, an effect s lies ``s * scale + origin`` cells from its end."""

    cells: Ints  # (a,)
    scale: Floats  # (a,)
    origin: Floats  # (a,)


class PulseDesign(NamedTuple):
    """The design of one region. From `design_regions`, each field has a first axis of regions."""

    effect: Floats  # (m, a), in cells
    weight: Floats  # (a, a), for effects in cells
    demand: Floats  # (a, 1 + n + k + ny), in cells; see `PulseGains`
    time_constant: Floats  # (), of the slowest output in closed loop
    slew_rate: Floats  # (ny,): the fastest ramp of each reference that the plant can follow


def choose_axes(patterns: Patterns) -> Axes:
    """The cells are placed so that their edges fall midway between evenly spaced effects."""
    levels = patterns.timer.levels
    steps = levels * np.abs(np.diff(patterns.duty[patterns.main_line], axis=0)).max(axis=1).sum()
    width = round(steps) * (_CELLS_PER_LEVEL if steps * _CELLS_PER_LEVEL <= _MOST_CELLS else 2)
    if not patterns.interleaved:
        return Axes(np.array([width]), np.array([width]), np.zeros(1))
    # The second axis reaches as far as the patterns offer every difference of the two widths.
    differences = set(np.round(np.ptp(patterns.duty, axis=1) * levels).tolist())
    reach = 0
    while reach < _MOST_IMBALANCE and reach + 1 in differences:
        reach += 1
    cells = np.array([width, 2 * reach + 1])
    return Axes(cells, np.array([width, levels]), cells * [0, 1 / 2])


def design_regions(
    operating: OperatingPoints, patterns: Patterns, energy_weight: float, input_weight: float
) -> PulseDesign:
    """Design each region at its centre. The weights are those of `PulseParameters`."""
    energy = energy_coefficients(operating.node_models)
    axes = choose_axes(patterns)
    designs = [
        _design_region(operating, patterns, axes, nodes, energy, energy_weight, input_weight)
        for nodes in operating.region_nodes
    ]
    return PulseDesign(*map(np.array, zip(*designs, strict=True)))


def _design_region(
    operating: OperatingPoints,
    patterns: Patterns,
    axes: Axes,
    nodes: Ints,
    energy: Floats,
    energy_weight: float,
    input_weight: float,
) -> PulseDesign:
    n = len(energy)
    centre = nodes[-1]
    x, duty = operating.steady.x[centre], operating.steady.duty[centre]
    response = operating.steady_response[centre]
    effect = _effects(patterns, response[:, :n] * np.sqrt(energy))
    steady_effect = duty @ effect
    # Both have a row for each state's change, and then one for each output's error.
    by_state = np.tensordot(duty, operating.node_models[centre][..., 1:], 1)
    by_effect = _local_slopes(effect - steady_effect, response - duty @ response)

    A, B, C = np.eye(n) + by_state[:n], by_effect[:n], by_state[n:]
    Q = stage_cost(C, energy, energy_weight)
    R = input_weight * np.diag(np.diag(B.T @ Q @ B))
    P, K, closed_loop = solve_lqr(operating, centre, A, B, Q, R)

    # What the state and the effect must change by for a unit change, and a unit slope, of a target.
    ny = len(C)
    jacobian = np.hstack([by_state, by_effect])
    row_scale = np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), TINY)
    inverse = np.linalg.pinv(jacobian / row_scale, rcond=1e-9) / row_scale.T
    per_output = inverse[:, n:]
    per_slope = inverse[:, :n] @ per_output[:n]
    headroom = max(min(steady_effect[0], 1 - steady_effect[0]), _LEAST_HEADROOM)

    at_rest = operating.steady.duty[nodes] @ effect + operating.steady.x[nodes] @ K.T
    fit = operating.fit(at_rest, nodes).T
    demand = np.hstack([fit[:, :1], -K, fit[:, 1:], per_output[n:] + K @ per_output[:n]])
    demand = demand * axes.scale[:, None]
    demand[:, 0] += axes.origin
    return PulseDesign(
        effect=effect * axes.scale + axes.origin,
        weight=(R + B.T @ P @ B) / np.outer(axes.scale, axes.scale),
        demand=demand,
        time_constant=closed_loop_time(closed_loop, C, per_output[:n]),
        slew_rate=slew_within_headroom(
            operating, x, per_slope[:n], per_slope[n : n + 1].reshape(1, ny) / headroom
        ),
    )


def _effects(patterns: Patterns, moves: Floats) -> Floats:
    """Each pattern's effect (m, a), from how far it ``moves`` (m, n) the steady state.

    Along a chain of patterns it is the distance from the first one's move, as a share of the whole.
    So one level of a leg that does more counts for more.
    """
    if patterns.interleaved:
        return patterns.duty @ [[1 / 2, 1], [1 / 2, -1]]
    distance = np.cumsum(np.linalg.norm(np.diff(moves, axis=0, prepend=moves[:1]), axis=1))
    return distance[:, None] / max(distance[-1], TINY)


def _local_slopes(effect: Floats, response: Floats) -> Floats:
    """The slopes (rows, a) of ``response`` (m, rows) against ``effect`` (m, a) around zero."""
    distance = np.linalg.norm(effect, axis=1, keepdims=True)
    reach = max(_NEIGHBOURHOOD, np.sort(distance, axis=0)[effect.shape[1], 0])
    weight = np.exp(-((distance / reach) ** 2))
    return np.linalg.lstsq(effect * weight, response * weight)[0].T
