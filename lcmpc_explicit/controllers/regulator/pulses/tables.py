"""The gains of the regulator for a timer, and the MPC problems behind its table.

step/formats.py explains the sizes and the number formats. A **demand** is a position along one of
the table's axes, whose number is a. The first is the pulse's width. Interleaved inputs add a
second, for the difference of their widths. With a diode, one more demand looks up the widest pulse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints

#: The shift of the gains of `PulseGains.stop_model`.
STOP_SHIFT = 2


class PulseGains(NamedTuple):
    """The integer constants of the step. Those that `Gains` has too are described there."""

    model: Ints
    model_shifts: Ints
    estimator: Ints
    regions: Ints
    outer_loop: Ints
    nominal: Ints
    demand: Ints  # (c, demands, 1 + n + k + ny): from 1, the state, the conditions and ramp + trim
    demand_places: Ints  # (demands,): its binary places, beyond the number of its cell
    unsaturated: Ints  # (demands, 2): outside these cells the trim rests
    stop_model: Ints  # (m, n, 1 + k): a sample in which the current stops; see stop.py
    stop_sides: Ints  # (n,): 1 if a stop raises the next state, -1 if it lowers it, or 0


class PulseProblems(NamedTuple):
    """Each operating region's MPC problem, after its square has been completed.

    The cost of a mode is ``d' weight d``, where d is its effect less the demands, both in cells.
    """

    effect: Floats  # (c, m, a)
    weight: Floats  # (c, a, a)
    charge: Floats  # (c, m): the effect in discontinuous conduction, or -1 if the mode has none

    def best_modes(self, region: int, demands: Floats) -> Ints:
        """The optimal mode (M,) for each row of ``demands`` (M, a), in continuous conduction."""
        miss = self.effect[region] - demands[:, None]
        return ((miss @ self.weight[region]) * miss).sum(axis=2).argmin(axis=1)

    def widest_modes(self, region: int, demand: Floats, widest: int) -> Ints:
        """The optimal mode (M,) in discontinuous conduction; beyond that, it is ``widest``."""
        charge = self.charge[region]
        miss = np.where(charge >= 0, np.abs(charge - demand[:, None]), np.inf)
        return np.where(demand > charge.max(), widest, miss.argmin(axis=1))
