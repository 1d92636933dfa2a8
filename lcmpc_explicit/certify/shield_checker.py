"""Recheck a shield from the problem's equations and the stored runs, cell by cell.

The letters (a) to (e) are the conditions of Theorem 5 in docs/guarantees.md. Every test is written
so that NaN fails it.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.certify.checker import ProofCheck
from lcmpc_explicit.certify.shield import Shield, lattice, readable_cells, reading_margin
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.enclosure import Enclosure
from lcmpc_explicit.problem.family import family_of
from lcmpc_explicit.problem.views import constraint_names, constraints

_SLACK = 1e-6  # of a cell; with a share of `Grid.rounding`, it outweighs float64 rounding
_PROBES = 24  # plants that are sampled the ordinary way, to test the enclosure against


class _ConditionError(Exception):
    """Carries the cell's index and the reason."""


def check_shield(problem: Problem, shield: Shield) -> ProofCheck:
    """Decide whether every SAFE answer of ``shield`` is true of every plant of ``problem``."""
    if not (shield.start[..., 0] <= shield.start[..., 1]).any():
        return ProofCheck(True, "nothing is claimed")
    enclosure = Enclosure(family_of(problem), shield.cuts)
    try:
        with np.errstate(all="ignore"):
            _Checker(problem, shield, enclosure).run()
    except _ConditionError as failure:
        cell, reason = failure.args
        centre = ", ".join(f"{value:.6g}" for value in shield.grid.centers(np.array(cell)))
        return ProofCheck(False, f"cell {cell} at ({centre}): {reason}", None, cell)
    excess = enclosure.excess()
    if excess is None:
        return ProofCheck(True, "every condition holds")
    bounds = (excess * (not problem.between_samples)).tolist()
    return ProofCheck(
        True,
        "every condition holds",
        excess=dict(zip(constraint_names(problem), bounds, strict=True)),
    )


def _require(ok: Bools, reason: str) -> None:
    if not ok.all():
        raise _ConditionError(tuple(map(int, np.unravel_index(ok.argmin(), ok.shape))), reason)


class _Checker:
    def __init__(self, problem: Problem, shield: Shield, enclosure: Enclosure) -> None:
        self.problem, self.shield, self.enclosure, self.grid = (
            problem,
            shield,
            enclosure,
            shield.grid,
        )
        self.n, self.m = len(self.grid.cells), len(problem.plant.A)
        self.index = np.indices(self.grid.cells, sparse=True)
        self.margin = reading_margin(problem, self.grid)

    def run(self) -> None:
        shield, delay = self.shield, self.problem.hardware.delay
        kept = [self.cells(shield.invariant[:, a]) for a in range(self.m if delay else 1)]
        self.check_enclosure()
        admissible, (first, last) = self.admissible(), readable_cells(self.problem, self.grid)
        for a, inside in enumerate(kept):
            _require(admissible | ~inside, "it is kept, but reaches past the constraints")  # (b)
            for i in range(self.n):
                clear = (self.index[i] - self.margin[i] >= first[i]) & (
                    self.index[i] + self.margin[i] <= last[i]
                )
                _require(clear | ~inside, "it can be read outside the box, or on a rail")  # (c)
            allowed = [self.cells(shield.allowed[:, a, u]) for u in range(self.m)]
            _require(
                np.any(allowed, axis=0) | ~self.near(inside), "its reading is left without a mode"
            )  # (c)
            unsure = self.near(~inside, beyond=True)
            _require(
                ~(unsure & self.cells(shield.start[:, a])), "it is a start, but may not be kept"
            )  # (e)

        outside = [np.pad(~inside, [(1, 0)] * self.n).astype(np.int32) for inside in kept]
        for counts, i in itertools.product(outside, range(self.n)):
            np.cumsum(counts, axis=i, out=counts)
        for acting in range(self.m):
            image = self.image(acting)
            for a, u in [(acting, u) for u in range(self.m)] if delay else [(0, acting)]:
                asked = self.near(self.cells(shield.allowed[:, a, u])) & kept[a]
                ok = ~asked
                ok[asked] = self.lands_inside(image, asked, outside[u if delay else 0])
                _require(
                    ok, f"mode {u} is allowed, but some plant can then leave the kept set"
                )  # (d)

    def cells(self, runs: Ints) -> Bools:
        """The set that runs (lines, 2) stand for, over the whole grid."""
        first, last = (
            np.expand_dims(end.reshape(self.shield.line_cells), self.shield.axis) for end in runs.T
        )
        along = self.index[self.shield.axis]
        return np.broadcast_to((first <= along) & (along <= last), self.grid.cells)

    def near(self, cells: Bools, beyond: bool = False) -> Bools:
        """The cells within a reading's error of these; off the grid, all are ``beyond``."""
        return maximum_filter(cells, (2 * self.margin + 1).tolist(), mode="constant", cval=beyond)

    def centres(self, i: int) -> Floats:
        return self.grid.lower[i] + (self.index[i] + 0.5) * self.grid.width[i]

    def admissible(self) -> Bools:
        allowed, excess = constraints(self.problem), self.enclosure.excess()
        limits = allowed.h - (excess if self.problem.between_samples and excess is not None else 0)
        ok = np.ones(self.grid.cells, bool)
        for row, limit in zip(allowed.H, limits, strict=True):
            highest = sum(row[i] * self.centres(i) for i in range(self.n))
            ok &= highest + np.abs(row) @ self.grid.width * (0.5 + _SLACK) <= limit
        return ok

    def check_enclosure(self) -> None:
        """(a) holds by construction. This would catch a slip in the arithmetic behind it."""
        family, grid, rng = family_of(self.problem), self.grid, np.random.default_rng(0)
        shares = rng.random((_PROBES, len(family.names)))
        shares[::2] = shares[::2].round()
        x, rows = (
            rng.uniform(grid.lower, grid.upper, (32, self.n)),
            np.vstack([np.eye(self.n), -np.eye(self.n)]),
        )
        bounds = [
            self.enclosure.highest(u, rows, x) + np.tile(grid.rounding, 2) * 1e-3
            for u in range(self.m)
        ]
        for point in family.lower + shares * (family.upper - family.lower):
            A, b = family.reread(point)
            for u, bound in enumerate(bounds):
                if not (ok := ((x @ A[u].T + b[u]) @ rows.T <= bound).all(axis=1)).all():
                    reason = f"the bounds miss the plant with {family.describe(point)}"
                    raise _ConditionError(tuple(grid.index(x[ok.argmin()]).tolist()), reason)

    def image(self, mode: int) -> list[tuple[Floats, Floats]]:
        """For each axis, the first and the last index that each cell's image touches."""
        grid, nodes, found = self.grid, lattice(self.grid), []
        x = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
        spread = self.enclosure.gain(mode) @ grid.width / 2 + self.problem.hardware.disturbance
        spread = spread + _SLACK * grid.width + grid.rounding * 1e-4
        for i, row in enumerate(np.eye(self.n)):
            bounds = self.enclosure.highest(mode, np.array([-row, row]), x.reshape(-1, self.n))
            bounds = bounds.reshape(*x.shape[:-1], 2)
            for k in range(self.n):  # a convex function lies below its interpolant
                bounds = make_interp_spline(nodes[k], bounds, 1, axis=k, check_finite=False)(
                    self.centres(k).ravel()
                )
            low, high = -bounds[..., 0] - spread[i], bounds[..., 1] + spread[i]
            found.append(
                (
                    np.floor((low - grid.lower[i]) / grid.width[i]),
                    np.floor((high - grid.lower[i]) / grid.width[i]),
                )
            )
        return found

    def lands_inside(
        self, image: list[tuple[Floats, Floats]], asked: Bools, outside: Ints
    ) -> Bools:
        """For each cell asked about, whether its image holds no cell that ``outside`` counts."""
        ok, ends = np.ones(int(asked.sum()), bool), []
        for (first, last), cells in zip(image, self.grid.cells, strict=True):
            first, last = first[asked], last[asked]
            ok &= (first >= 0) & (last < cells) & (first <= last)
            ends.append([np.where(ok, end, 0).astype(np.int32) for end in (first, last + 1)])
        count = sum(
            (-1) ** sum(corner)
            * outside[tuple(pair[side] for pair, side in zip(ends, corner, strict=True))]
            for corner in itertools.product((0, 1), repeat=self.n)
        )
        return ok & (count == 0)
