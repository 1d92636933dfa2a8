"""Solve a region's MPC problem exactly: once for the table, or online to compare with it."""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.regulator import (
    POSITION_PLACES,
    POSITIONS,
    Gains,
    Regions,
)
from lcmpc_explicit.cycle.candidates import input_changes
from lcmpc_explicit.exact.bounds import no_bounds
from lcmpc_explicit.exact.branch_and_bound import search
from lcmpc_explicit.exact.model import Model
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.threads import share_out

# An end cell stands for all errors beyond it too. They must outweigh those along the axes that are
# not driven, so it is solved this much further out.
_FAR = 8


class RegionSolver:
    """The constraints are not part of this problem: the shield keeps them."""

    def __init__(self, problem: Problem, regions: Regions, horizon: int, region: int) -> None:
        A, drift, Q, P, price, self._basis = (part[region] for part in regions)
        (m, n), self._horizon, self._delay = drift.shape, horizon, problem.hardware.delay
        self._prices = price * input_changes(problem.plant.u)
        model = Model(
            axes=(0,) * n,
            A=np.array(A),
            b=np.array([drift]),
            cycle=np.zeros((1, n)),
            cycle_modes=np.zeros(1, np.int64),
            Q=np.array(Q),
            P=np.array([P]),
            mode_cost=np.zeros((1, m)),
            switch_cost=np.zeros((m + 1, m)),
            distinct=np.ones((1, m), bool),
            lower=np.full(n, -1e30),
            upper=np.full(n, 1e30),
            H=np.zeros((0, n)),
            h=np.zeros(0),
            domain_H=np.zeros((m, 0, n)),
            domain_h=np.zeros((m, 0)),
            tube_H=np.zeros((1, 0, n)),
            tube_h=np.zeros((1, 0)),
            tube_shape=np.zeros((1, n, n)),
        )
        self._after = [
            model._replace(switch_cost=np.vstack([self._prices, row])) for row in self._prices
        ]
        self._bounds = no_bounds(model, horizon - 1)

    def best_modes(self, position: Floats, last: Ints) -> Ints:
        """The optimal first mode at each position (M, n), after the mode ``last`` (M,)."""
        e = position @ self._basis.T
        if self._delay:  # that mode is still to act
            e = np.einsum("kij,kj->ki", self._after[0].A[last], e) + self._after[0].b[0, last]
        return (self._costs(e) + self._prices[last]).argmin(axis=1)

    def table(self, centres: Floats) -> Ints:
        """The same (M, m) after every last mode."""
        m = len(self._prices)
        if self._delay:
            return np.column_stack(
                [self.best_modes(centres, np.full(len(centres), u)) for u in range(m)]
            )
        costs = self._costs(centres @ self._basis.T)
        return (costs[:, None] + self._prices).argmin(axis=2)

    def _costs(self, e: Floats) -> Floats:
        """The least cost (M, m) from the second sample on, for each first mode."""
        costs, phase = np.empty((len(self._after), len(e))), np.zeros(len(e), np.int64)
        for u, model in enumerate(self._after):
            modes = np.full((len(e), self._horizon - 1), -1, np.int8)
            search(
                model, self._bounds, e @ model.A[u].T + model.b[0, u], phase, 2**62, costs[u], modes
            )
        return costs.T


def solve_table(problem: Problem, regions: Regions, horizon: int, gains: Gains, jobs: int) -> Ints:
    """`Regulator.mode`."""
    sides = [
        np.bincount(row, np.arange(POSITIONS) + 0.5) / np.bincount(row) for row in gains.cell_of
    ]
    sides = [side - POSITIONS // 2 for side in sides]
    driven = gains.linear < POSITIONS << POSITION_PLACES
    for i in np.flatnonzero(driven & ~driven.all()):
        sides[i][[0, -1]] *= _FAR
    centres = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)

    def solve(region: int) -> Ints:
        table = RegionSolver(problem, regions, horizon, region).table(
            centres.reshape(-1, len(sides))
        )
        return table.reshape(*centres.shape[:-1], -1)

    return np.array(share_out(jobs, solve, range(len(regions.price))), np.int8)
