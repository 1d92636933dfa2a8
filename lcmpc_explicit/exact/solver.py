"""The pruned search, with bounds as fine as the work at hand repays."""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.bounds import compute_bounds, no_bounds
from lcmpc_explicit.exact.branch_and_bound import search
from lcmpc_explicit.exact.model import flatten_design, in_constraints

BOUND_BYTES = 2**28  # the cap on the bounds' memory
_SLICE = 2**26  # nodes in one kernel call, so that Ctrl-C is heard about once a second


class Solver:
    """Solves batches of states. Bounds change the time it takes, never the answer.

    The bounds start at zero. Whenever the search has spent as much as bounds on four times the
    cells would cost, it gets them, so one solve is prompt and a million are cheap.
    """

    def __init__(self, design: Design) -> None:
        self.model = flatten_design(design)
        self.horizon = design.problem.horizon
        self.bounds = no_bounds(self.model, self.horizon)
        self._outer = design.outer
        largest = BOUND_BYTES // (4 * (self.horizon + 1) * len(self.model.cycle))
        self._sizes = [s for k in range(6) if (s := largest // 4**k) >= 256 and self.horizon > 1]
        self._spent = 0

    @property
    def is_slow(self) -> bool:
        """Whether there are so many sequences that samples should be fewer."""
        return len(self.model.A) ** self.horizon > 1e9

    def possible(self, x: Floats, phase: Ints) -> Bools:
        """False where a state is outside the constraints or outside Algorithm 2's set."""
        inside = in_constraints(self.model, x)
        for j in np.unique(phase):
            chosen = inside & (phase == j)
            inside[chosen] = self._outer[j].contains(x[chosen])
        return inside

    def solve(self, x: Floats, phase: Ints, screen: bool = True) -> tuple[Floats, Ints]:
        """Costs (M,) and sequences (M, N, int8): inf and -1 where a state is infeasible.

        States that are known to be feasible are solved sooner without the ``screen``.
        """
        cost = np.full(len(x), np.inf)
        modes = np.full((len(x), self.horizon), -1, np.int8)
        todo = np.flatnonzero(self.possible(x, phase)) if screen else np.arange(len(x))
        x, phase, found, sequences = x[todo], phase[todo], cost[todo], modes[todo]
        start, budget = 0, _SLICE
        while start < len(todo):
            if self._sizes:
                budget = self._price(self._sizes[-1]) - self._spent
            done, nodes = search(
                self.model,
                self.bounds,
                x[start:],
                phase[start:],
                budget,
                found[start:],
                sequences[start:],
            )
            start += done
            self._spent += nodes
            if start < len(todo) and self._sizes:
                self.bounds = compute_bounds(self.model, self.horizon, self._sizes.pop(), 1)
                self._spent, budget = 0, _SLICE
            elif done == 0:
                budget *= 4
        cost[todo], modes[todo] = found, sequences
        return cost, modes

    def prepare(self, count: int, jobs: int) -> None:
        """Fix the bounds that suit ``count`` solves; ``solve`` is thread-safe afterwards."""
        model, draws = self.model, 400
        rng = np.random.default_rng(0)
        x = rng.uniform(model.lower, model.upper, (draws, len(model.axes)))
        phase = rng.integers(len(model.cycle), size=draws)
        keep = self.possible(x, phase)
        x, phase = x[keep], phase[keep]
        cost, modes = np.empty(len(x)), np.empty((len(x), self.horizon), np.int8)
        while self._sizes:
            size = self._sizes.pop()
            # Finer bounds save about half of the nodes, so they must cost less than that half.
            budget = 2 * self._price(size) * draws // count
            if search(model, self.bounds, x, phase, budget, cost, modes)[0] == len(x):
                break
            self.bounds = no_bounds(model, self.horizon)  # frees the old ones first
            self.bounds = compute_bounds(model, self.horizon, size, jobs)
        self._sizes = []

    def _price(self, size: int) -> int:
        """What bounds on ``size`` cells cost, counted in nodes of the search."""
        return size * self.horizon * self.model.mode_cost.size * 2 ** len(self.model.axes) // 6
