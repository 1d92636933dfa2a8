"""Recheck a shield from the problem's equations and the stored runs, in plain NumPy.

The letters (a) to (e) are the conditions of Theorem 5 in docs/guarantees.md. Every test is written
so that NaN fails it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.enclosure import Enclosure
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.regulator.shield import (
    Shield,
    lattice,
    readable_cells,
    reading_margin,
)
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import constraint_names, constraints

_SLACK = 1e-6  # of a cell; with a share of `Grid.rounding`, it outweighs float64 rounding
_PROBES = 24  # plants that are sampled the ordinary way, to test the enclosure against


class _ConditionError(Exception):
    """Carries the cell's index and the reason."""


def check_shield(problem: Problem, shield: Shield) -> ProofCheck:
    """Decide whether every SAFE answer of ``shield`` is true of every plant of ``problem``."""
    sets = (shield.invariant, shield.start, shield.allowed, np.array(shield.grid.cells))
    if not all(runs.dtype.kind == "i" and 0 <= runs.min() <= runs.max() < 2**16 for runs in sets):
        return ProofCheck(False, "an index that does not fit the exports' 16 bits")
    if not (shield.start[..., 0] <= shield.start[..., 1]).any():
        return ProofCheck(True, "nothing is claimed")
    enclosure = enclose(family_of(problem), shield.cuts, shield.jumps)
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
        jumps_within_samples=enclosure.jumps if problem.ranges else None,
    )


def _is_run(runs: Ints) -> Bools:
    return runs[..., 0] <= runs[..., 1]


class _Checker:
    """Arrays over lines are flat; ``index`` (lines, n) is the first cell of each line."""

    def __init__(self, problem: Problem, shield: Shield, enclosure: Enclosure) -> None:
        self.problem, self.shield, self.enclosure = problem, shield, enclosure
        self.grid, self.axis, self.m = shield.grid, shield.axis, len(problem.plant.A)
        self.n, self.margin = len(self.grid.cells), reading_margin(problem, self.grid)
        self.shape = np.array(self.grid.cells)
        self.shape[self.axis] = 1
        self.index = np.indices(self.shape.tolist()).reshape(self.n, -1).T
        self.kept = shield.invariant.astype(np.int64)

    def run(self) -> None:
        shield, (lines, held, _) = self.shield, self.kept.shape
        merged, rest = np.divmod(self.grid.cells, shield.reading_grid.cells)
        self.require(
            np.array([not rest.any() and merged[self.axis] == 1]), 0, "the grids do not nest"
        )
        reading_line = np.ravel_multi_index(
            tuple((self.index // merged).T), np.maximum(self.shape // merged, 1)
        )
        start, allowed = (
            runs[reading_line].astype(np.int64) for runs in (shield.start, shield.allowed)
        )
        self.check_enclosure()
        asked = np.tile([2**40, -1], (lines, held, self.m, 1))
        for a in range(held):
            self.check_kept(self.kept[:, a])
            for other, exists in self.neighbours():
                self.check_readings(self.kept[:, a], start[other, a], allowed[other, a], exists)
                near = _is_run(allowed[other, a]) & exists[:, None]
                wide = allowed[other, a] + np.array([-1, 1]) * self.margin[self.axis]
                asked[:, a, :, 0] = np.minimum(
                    asked[:, a, :, 0], np.where(near, wide[..., 0], 2**40)
                )
                asked[:, a, :, 1] = np.maximum(asked[:, a, :, 1], np.where(near, wide[..., 1], -1))
                self.require(
                    exists | ~_is_run(start[:, a]),
                    start[:, a, 0],
                    "it is a start, but may be outside",
                )  # (e)
        asked[..., 0] = np.maximum(asked[..., 0], self.kept[:, :, None, 0])
        asked[..., 1] = np.minimum(asked[..., 1], self.kept[:, :, None, 1])
        for acting, (G, g) in enumerate(zip(*self.enclosure.domains(), strict=True)):
            runs = self.kept[:, acting] if self.problem.hardware.delay else asked[:, 0, acting]
            self.check_within(runs, G, g, f"mode {acting} can break [conduction]")  # Theorem 7
            bounds = self.image_bounds(acting)
            for a, u in (
                [(acting, u) for u in range(self.m)]
                if self.problem.hardware.delay
                else [(0, acting)]
            ):
                self.check_images(
                    bounds, asked[:, a, u], self.kept[:, u if self.problem.hardware.delay else 0], u
                )

    def require(self, ok: Bools, along: Ints | int, reason: str, line: Ints | None = None) -> None:
        """``ok`` is about the cells ``along`` the lines ``line``; by default, all lines."""
        if not ok.all():
            k = int(ok.argmin())
            cell = self.index[k if line is None else line[k]].tolist()
            cell[self.axis] = int(np.broadcast_to(along, ok.shape)[k])
            raise _ConditionError(tuple(cell), reason)

    def neighbours(self) -> Iterator[tuple[Ints, Bools]]:
        """For each offset within a reading's error: the line there, and whether there is one."""
        reach = np.where(np.arange(self.n) == self.axis, 0, self.margin)
        for offset in itertools.product(*(range(-most, most + 1) for most in reach)):
            there = self.index + offset
            exists = ((there >= 0) & (there < self.shape)).all(axis=1)
            yield np.ravel_multi_index(tuple(there.T), self.shape, mode="clip"), np.asarray(exists)

    def check_within(self, runs: Ints, H: Floats, h: Floats, reason: str) -> None:
        """``H x <= h`` all over these runs. That is linear, so their ends decide."""
        limits = h - np.abs(H) @ self.grid.width * (0.5 + _SLACK)
        for end in runs.T:
            x = self.grid.centers(self.index + np.outer(end, np.arange(self.n) == self.axis))
            self.require((x @ H.T <= limits).all(axis=1) | ~_is_run(runs), end, reason)

    def check_kept(self, kept: Ints) -> None:
        """(b), and the first half of (c)."""
        allowed, excess, empty = constraints(self.problem), self.enclosure.excess(), ~_is_run(kept)
        limits = allowed.h - (excess if self.problem.between_samples and excess is not None else 0)
        self.check_within(kept, allowed.H, limits, "it is kept, but reaches past the constraints")
        first, last = readable_cells(self.problem, self.shield.reading_grid)
        merged = np.floor_divide(
            np.array(self.grid.cells, np.int64), np.array(self.shield.reading_grid.cells, np.int64)
        )
        first, last = first * merged, (last + 1) * merged - 1
        for end in kept.T:
            cell = self.index + np.outer(end, np.arange(self.n) == self.axis)
            clear = ((cell - self.margin >= first) & (cell + self.margin <= last)).all(axis=1)
            self.require(clear | empty, end, "it can be read outside the box, or on a rail")

    def check_readings(self, kept: Ints, start: Ints, allowed: Ints, exists: Bools) -> None:
        """The rest of (c), and (e), for the readings on one neighbour of each line."""
        margin, bare = self.margin[self.axis], kept[:, 0] - self.margin[self.axis]
        for _ in range(self.m):  # each round moves past a run that holds the first bare reading
            holds = (allowed[..., 0] <= bare[:, None]) & (bare[:, None] <= allowed[..., 1])
            bare = np.where(holds, allowed[..., 1] + 1, bare[:, None]).max(axis=1)
        self.require(
            (bare > kept[:, 1] + margin) | ~_is_run(kept), bare, "a reading of it has no mode"
        )
        sure = (kept[:, 0] <= start[:, 0] - margin) & (start[:, 1] + margin <= kept[:, 1])
        self.require(
            sure | ~_is_run(start) | ~exists,
            start[:, 0],
            "a start may be here, where nothing is kept",
        )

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
            plant = f"the plant with {family.describe(point)}"
            if self.enclosure.jumps and (instant := rng.uniform(-1, 1)) > 0:
                after = point.copy()
                after[: family.conditions] = rng.choice(family.corners())
                A, b = family.reread_jump(point, after, instant)
                plant += f", which jumps to {family.describe(after[: family.conditions])}"
            for u, bound in enumerate(bounds):
                if not (ok := ((x @ A[u].T + b[u]) @ rows.T <= bound).all(axis=1)).all():
                    reason = f"the bounds miss {plant}"
                    raise _ConditionError(tuple(grid.index(x[ok.argmin()]).tolist()), reason)

    def image_bounds(self, mode: int) -> Floats:
        """Bounds (lines, nodes, 2 n) on the next state's position and on its negative, in cells."""
        from scipy.interpolate import make_interp_spline

        grid, nodes, eye = self.grid, lattice(self.grid), np.eye(self.n)
        x = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
        spread = self.enclosure.gain(mode) @ grid.width / 2 + self.problem.hardware.disturbance
        spread = spread + _SLACK * grid.width + grid.rounding * 1e-4
        bounds = self.enclosure.highest(mode, np.vstack([eye, -eye]), x.reshape(-1, self.n))
        bounds = (bounds + np.tile(spread, 2) - np.append(grid.lower, -grid.lower)) / np.tile(
            grid.width, 2
        )
        bounds = bounds.reshape(*x.shape[:-1], -1)
        for i in set(range(self.n)) - {self.axis}:  # a convex function lies below its interpolant
            centres = grid.lower[i] + (np.arange(grid.cells[i]) + 0.5) * grid.width[i]
            bounds = make_interp_spline(nodes[i], bounds, 1, axis=i, check_finite=False)(centres)
        return np.moveaxis(bounds, self.axis, -2).reshape(len(self.index), -1, 2 * self.n)

    def check_images(self, bounds: Floats, asked: Ints, kept: Ints, mode: int) -> None:
        """(d). A stretch of cells is halved until the box around its image lies in the kept set."""
        line = np.flatnonzero(_is_run(asked))
        ends, cells = asked[line], np.array(self.grid.cells)
        while len(line):
            node, share = np.divmod((ends + 0.5) / cells[self.axis] * (bounds.shape[1] - 1), 1)
            below, above = (bounds[line[:, None], node.astype(int) + k] for k in (0, 1))
            most = (below + share[..., None] * (above - below)).max(axis=1)  # convex, so at an end
            first, last = np.floor(-most[:, self.n :]), np.floor(most[:, : self.n])
            ok = ((first >= 0) & (last < cells) & (first <= last)).all(axis=1)
            ok[ok] = self.holds_box(kept, first[ok].astype(np.int64), last[ok].astype(np.int64))
            reason = f"mode {mode} is allowed, but some plant can then leave the kept set"
            self.require(ok | (ends[:, 0] < ends[:, 1]), ends[:, 0], reason, line)
            line, (first, last) = np.tile(line[~ok], 2), ends[~ok].T
            middle = (first + last) // 2
            ends = np.column_stack([np.append(first, middle + 1), np.append(middle, last)])

    def holds_box(self, kept: Ints, first: Ints, last: Ints) -> Bools:
        """Whether all cells from ``first`` to ``last`` (M, n) are kept.

        Each box is covered by 2^n overlapping ones with sides that are powers of two.
        """
        from scipy.ndimage import maximum_filter, minimum_filter

        low, high, ok = first[:, self.axis], last[:, self.axis], np.ones(len(first), bool)
        first, last = np.minimum(first, self.shape - 1), np.minimum(last, self.shape - 1)
        powers = np.log2(last - first + 1).astype(np.int64)
        kinds = powers @ 17 ** np.arange(self.n)
        for kind in np.unique(kinds):
            own = np.flatnonzero(kinds == kind)
            side = 2 ** powers[own[0]]
            window = {"size": side, "origin": -(side // 2), "mode": "nearest"}
            starts = maximum_filter(kept[:, 0].reshape(self.shape), **window)
            stops = minimum_filter(kept[:, 1].reshape(self.shape), **window)
            for far in itertools.product((False, True), repeat=self.n):
                at = tuple(np.where(far, last[own] + 1 - side, first[own]).T)
                ok[own] &= (starts[at] <= low[own]) & (high[own] <= stops[at])
        return ok
