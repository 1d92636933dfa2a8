"""What the regulator needs to know of a sample in which a diode stops the current.

Such a sample forgets the current with which it began. So its outcome depends only on the pattern
and the conditions, and is found here by playing every pattern from a current of zero.

A diode can only keep the current higher than the linear model says. The step therefore predicts
both ways, and believes the prediction with more current. For the same reason, a pattern is wide
enough if either prediction says so, and the optimum is the narrower of the two optimal patterns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.regulator.design.operating import TINY, OperatingPoints
from lcmpc_explicit.controllers.waveform import Player
from lcmpc_explicit.problem import Problem, flow_of
from lcmpc_explicit.problem.timer import Patterns
from lcmpc_explicit.problem.views import is_unidirectional

#: The cells of the table of widest pulses. They span the charges of all pulses that end in a stop.
CHARGE_CELLS = 160
#: A discontinuous sample removes this share of the output's error. That is well below 1, because
#: the tolerances can make a pulse's charge half as large again as the model's.
_ERROR_SHARE = 0.25
#: The trim rests once the output is this share of its scale above what skipping pulses allows.
_SKIPPING_ERROR = 0.003
#: A state is taken not to depend on the current if it does by less than this share of the most.
_NEGLIGIBLE_COUPLING = 1e-3


class StopDesign(NamedTuple):
    """The model of a stop, and the demand of charge. `PulseGains` and `PulseProblems` have more."""

    model: Floats  # (m, n, 1 + k): the next value of a stopped state, and the change of any other
    sides: Ints  # (n,)
    charge: Floats  # (c, m), in cells
    demand: Floats  # (c, 1 + n + k + ny), in cells
    least_demand: float  # in cells; below it the trim rests


def stopped_currents(problem: Problem) -> Bools:
    """Which states (n,) can stop in every period: those unidirectional ones that a switch drives.

    An output's voltage may be called unidirectional too, but it is 0 only at the start.
    """
    flow = flow_of(problem)
    assert flow is not None
    stops = is_unidirectional(problem)
    driven = stops & np.ptp(np.dstack([flow.A, flow.b[0]]), axis=0).any(axis=1)
    return driven if driven.any() else stops


def design_stop(operating: OperatingPoints, patterns: Patterns) -> StopDesign:
    """The design for a problem with unidirectional states."""
    problem = operating.problem
    n = len(operating.extent)
    stops = stopped_currents(problem)
    outcome, has_stopped = _play_from_zero(operating, stops)
    coupling = operating.node_models[:, :, :n, 1:][..., stops].mean(axis=(0, 1, 3)) * ~stops
    is_coupled = np.abs(coupling) > _NEGLIGIBLE_COUPLING * np.abs(coupling).max()
    sides = np.where(stops, 1, np.sign(coupling) * is_coupled).astype(np.int64)

    # The first output's slopes, signed so that more charge raises it. Its part through the stopped
    # current itself is gone by the sample's end.
    output = operating.node_models[:, :, n, 1:].mean(axis=(0, 1)) * ~stops
    sign = np.sign(output @ sides) or 1
    rise = sign * outcome @ output  # (V, m)
    main = np.isin(np.arange(rise.shape[1]), patterns.main_line)
    charges, demands, scales = [], [], []
    for nodes in operating.region_nodes:
        own, is_used = rise[nodes[-1]], has_stopped[nodes[-1]] & main
        idle = np.where(is_used, own, np.inf).argmin()
        most = np.where(is_used, own - own[idle], 0).max()
        scale = (CHARGE_CELLS - 1) / max(most, TINY)
        # The charge must make up for the load, which is all that acts under the narrowest pattern.
        target = sign * _ERROR_SHARE * operating.steady.x[nodes] @ output
        fit = operating.fit(target - rise[nodes, idle], nodes)
        offsets = sign * np.eye(len(operating.output_scale))[0]
        demand = np.r_[fit[0], -sign * _ERROR_SHARE * output, fit[1:], _ERROR_SHARE * offsets]
        is_useful = most > 0  # it is not if the output is the stopped current itself
        charges.append(np.where(is_used & is_useful, (own - own[idle]) * scale, -1))
        demands.append(demand * scale * is_useful)
        scales.append(scale * is_useful)
    model = operating.fit(outcome).transpose(1, 2, 0) * (sides != 0)[:, None]
    least_demand = -_ERROR_SHARE * _SKIPPING_ERROR * max(scales)
    return StopDesign(model, sides, np.array(charges), np.array(demands), least_demand)


def _play_from_zero(operating: OperatingPoints, stops: Bools) -> tuple[Floats, Bools]:
    """Each pattern's outcome (V, m, n) at each node, per unit, and whether (V, m) it stops.

    A centred pulse's current can flow on into the next sample. So a pattern is played twice, and if
    its current stops in the second sample, that sample is its steady state.
    """
    problem = operating.problem
    n, m = len(stops), len(problem.plant.A)
    nodes = len(operating.nodes)
    rates = operating.family.rows_at(operating.node_points)[:, :, :n]
    player = Player(problem, rates, rates[:, :, :0])
    # The dead time is given both signs, and the two outcomes are averaged.
    falls_late, node, mode = np.indices((2, nodes, m)).reshape(3, -1)
    x = np.where(stops, 0, operating.physical_state(operating.steady.x))[node]
    first = player.play(x, node, mode, falls_late > 0)
    second = player.play(np.where(stops, first.x, x), node, mode, falls_late > 0)
    end = np.where(second.stopped[:, None] & ~stops, second.x, first.x)
    outcome = (end - np.where(stops, problem.lower, x)) / operating.extent
    stopped = np.logical_and(*second.stopped.reshape(2, nodes, m))
    return outcome.reshape(2, nodes, m, n).mean(axis=0), stopped
