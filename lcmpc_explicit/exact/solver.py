"""The pruned search, with bounds as fine as the work at hand repays."""

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.bounds import compute_bounds, no_bounds
from lcmpc_explicit.exact.branch_and_bound import search
from lcmpc_explicit.exact.model import Model, flatten_design, in_constraints, mode_type
from lcmpc_explicit.exact.packets import LANES, into_packets, solve_packets
from lcmpc_explicit.geometry import Polytope
from lcmpc_explicit.geometry.support import support

BOUND_BYTES = 2**28  # the cap on the bounds' memory
_TELLING = 8000  # cells
_SLICE = 2**26  # nodes in one kernel call, so that Ctrl-C is heard about once a second


class Solver:
    """Solves batches of states. Bounds change the time it takes, never the answer.

    The bounds start at zero. Whenever the search has spent as much as bounds on four times the
    cells would cost, it gets them, so one solve is prompt and a million are cheap.
    """

    def __init__(self, design: Design, jobs: int = 1) -> None:
        self._jobs = jobs
        self.model = flatten_design(design)
        self._narrowed = _narrow(self.model, design.outer)
        self.horizon = design.problem.horizon
        self.mode_type = mode_type(len(self.model.A))
        self.bounds = no_bounds(self.model, self.horizon)
        self._outer = design.outer
        cell_bytes = 4 * (self.horizon + 1 + len(self.model.A)) * len(self.model.cycle)
        largest = BOUND_BYTES // cell_bytes
        self._sizes = [s for k in range(6) if (s := largest // 4**k) >= 256 and self.horizon > 1]
        self._spent = 0  # nodes since the last bounds
        self.nodes = float(_SLICE)  # for one state that passes the screen; `prepare` measures it
        self._share: float | None = None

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

    def solve(
        self, x: Floats, phase: Ints, screen: bool = True, hints: Ints | None = None
    ) -> tuple[Floats, Ints]:
        """Costs (M,) and sequences (M, N): inf and -1 where a state is infeasible.

        States that are known to be feasible are solved sooner without the ``screen``, and all
        are if ``hints`` (M, N) are nearly optimal.
        """
        cost = np.full(len(x), np.inf)
        modes = np.full((len(x), self.horizon), -1, self.mode_type)
        todo = np.flatnonzero(self.possible(x, phase)) if screen else np.arange(len(x))
        x, phase, found, sequences = x[todo], phase[todo], cost[todo], modes[todo]
        start, budget = 0, _SLICE
        if hints is not None:
            sequences[:] = hints[todo]
        while start < len(todo):
            if self._sizes:
                budget = self._price(self._sizes[-1]) - self._spent
            results = found[start:], sequences[start:]
            done, nodes = search(
                self._narrowed, self.bounds, x[start:], phase[start:], budget, *results
            )
            start += done
            self._spent += nodes
            if start < len(todo) and self._sizes:
                self._refine(self._sizes.pop(), x[start:][:200], phase[start:][:200], self._jobs)
                self._spent, budget = 0, _SLICE
            elif done == 0:
                budget *= 4
        cost[todo], modes[todo] = found, sequences
        return cost, modes

    def solve_grid(self, x: Floats, phase: int) -> tuple[Floats, Ints, int]:
        """`solve` for a grid of states (..., n), once prepared; and how many were searched."""
        numbers, flat = into_packets(x.shape[:-1]), x.reshape(-1, x.shape[-1])
        wanted = self.possible(flat, np.full(len(flat), phase))[numbers] & (numbers >= 0)
        x, cost = flat[numbers], np.full(numbers.shape, np.inf)
        modes = np.full((*cost.shape, self.horizon), -1, self.mode_type)
        budget = int(1024 * LANES * self.nodes)
        for k in solve_packets(self._narrowed, self.bounds, phase, x, wanted, budget, cost, modes):
            # Its states are too far apart to share a search.
            cost[k], modes[k] = self.solve(x[k], np.full(LANES, phase))
        order = np.argsort(numbers, axis=None)[-len(flat) :]
        return cost.ravel()[order], modes.reshape(-1, self.horizon)[order], int(wanted.sum())

    def prepare(self, count: int, jobs: int) -> None:
        """Fix the bounds that suit ``count`` solves; ``solve`` is thread-safe afterwards."""
        model, draws = self.model, 400
        rng = np.random.default_rng(0)
        x = rng.uniform(model.lower, model.upper, (draws, len(model.axes)))
        phase = rng.integers(len(model.cycle), size=draws)
        keep = self.possible(x, phase)
        x, phase = x[keep], phase[keep]
        while self._sizes:
            size = self._sizes.pop()
            # Finer bounds save about half of the nodes, and a packet's nodes are cheap.
            if self._try(x, phase, 8 * self._price(size) * draws // count)[0] == len(x):
                break
            self._refine(size, x, phase, jobs)
        done, nodes = self._try(x, phase, _SLICE // 64)
        self._sizes, self.nodes = [], nodes / max(done, 1) + self.horizon * len(model.A)

    def _try(self, x: Floats, phase: Ints, budget: int) -> tuple[int, int]:
        """How many of these states the budget solves, and the nodes spent."""
        cost, modes = np.empty(len(x)), np.full((len(x), self.horizon), -1, self.mode_type)
        return search(self._narrowed, self.bounds, x, phase, budget, cost, modes)

    def _refine(self, size: int, x: Floats, phase: Ints, jobs: int) -> None:
        """Take bounds on ``size`` cells. Once they are fine enough, try both shares of V."""
        self.bounds = no_bounds(self.model, self.horizon)  # frees the old ones first
        if self._share is not None or size < _TELLING:
            share = self._share or 0.0
            self.bounds = compute_bounds(self._narrowed, self.horizon, size, share, jobs)
            return
        tried = []
        for share in (0.0, 1.0):
            self.bounds = compute_bounds(self._narrowed, self.horizon, size, share, jobs)
            done, nodes = self._try(x, phase, _SLICE // 64)
            tried.append((done / (nodes + 1), self.bounds))
        self.bounds = max(tried, key=lambda pair: pair[0])[1]
        self._share = self.bounds.share

    def _price(self, size: int) -> int:
        """What bounds on ``size`` cells cost, counted in nodes of the search."""
        return size * self.horizon * self.model.mode_cost.size * 2 ** len(self.model.axes) // 6


def _narrow(model: Model, outer: tuple[Polytope, ...]) -> Model:
    """Cut the box down to the outer sets, which hold every state of a feasible sequence."""
    n, half = len(model.axes), (model.upper - model.lower) / 2
    sides, middle = np.vstack([np.eye(n), -np.eye(n)]), model.lower + half
    reach = np.full(2 * n, -np.inf)
    for one in outer:
        H, h = one.H * half, one.h - one.H @ middle
        found = support(H[None], h[None], sides, (-np.ones(n), np.ones(n)))[0]
        if (reach := np.maximum(reach, found + 1e-3)).min() > 0.95:
            return model
    return model._replace(
        lower=np.maximum(model.lower, middle - half * reach[n:]),
        upper=np.minimum(model.upper, middle + half * reach[:n]),
    )
