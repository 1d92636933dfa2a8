"""Recheck a shield from the problem's equations and the stored runs, in plain NumPy.

The letters (a) to (f) are the conditions of Theorem 5 in docs/guarantees.md, and (g) is that of
Theorem 9, which adds a timer's pulses. proof.py explains lines, runs and bands. A cell is kept if
it is in the invariant set. Every test is written so that NaN fails it.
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
from lcmpc_explicit.controllers.regulator.sensing.channels import (
    WORD_BITS,
    Scaling,
    box_corners,
    harmless_rails,
    readable_states,
    top_counts,
)
from lcmpc_explicit.controllers.regulator.shield.probing import probe_plants
from lcmpc_explicit.controllers.regulator.shield.proof import (
    Shield,
    lattice,
    readable_cells,
    reading_margin,
    stopped_cells,
)
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import constraint_names, constraints

#: Bounds are widened by this share of a cell, and by the second share of `Grid.rounding`. Together
#: these outweigh the float64 rounding in this file.
_SLACK = 1e-6
_ROUNDING_SHARE = 1e-4
#: The enclosure is tested on random plants, discretised the ordinary way, at this many states.
_PROBE_STATES = 32
#: That test forgives this share of `Grid.rounding`, for the rounding of the ordinary way.
_PROBE_TOLERANCE = 1e-3
#: This first cell lies beyond any index, so a run that begins there is empty.
_BEYOND = 2**40
#: Indices have 16 bits, so the log2 of a side is one digit in this base.
_LOG_SIDE_BASE = 17


class _ConditionError(Exception):
    """A condition does not hold. The arguments are the cell's index and the reason."""


def check_shield(problem: Problem, shield: Shield) -> ProofCheck:
    """Decide whether every SAFE answer of ``shield`` is true of every plant of ``problem``."""
    sets = (shield.invariant, shield.start, shield.allowed, np.array(shield.grid.cells))
    if not all(runs.dtype.kind == "i" and 0 <= runs.min() <= runs.max() < 2**16 for runs in sets):
        return ProofCheck(False, "an index that does not fit the exports' 16 bits")
    if not (shield.start[..., 0] <= shield.start[..., 1]).any():
        return ProofCheck(True, "nothing is claimed")
    enclosure = enclose(family_of(problem), shield.cuts, shield.jumps, shield.band_of)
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
    """Tests the conditions, and raises a `_ConditionError` at the first that fails.

    An array over lines has one axis for all of them. ``index`` (lines, n) holds the first cell of
    each line, and ``margin`` (n,) is the most cells that a reading can be from the true state.
    """

    def __init__(self, problem: Problem, shield: Shield, enclosure: Enclosure) -> None:
        self.problem = problem
        self.shield = shield
        self.enclosure = enclosure
        self.grid = shield.grid
        self.axis = shield.axis
        self.m = enclosure.bands
        self.n = len(self.grid.cells)
        self.margin = reading_margin(problem, self.grid, shield.cuts, shield.scaling)
        self.stopped = stopped_cells(problem, self.grid)
        self.shape = np.array(self.grid.cells)
        self.shape[self.axis] = 1
        self.index = np.indices(self.shape.tolist()).reshape(self.n, -1).T
        self.kept = shield.invariant.astype(np.int64)

    def run(self) -> None:
        reading_line = self.reading_lines()
        start = self.shield.start[reading_line].astype(np.int64)
        allowed = self.shield.allowed[reading_line].astype(np.int64)
        self.check_enclosure()
        self.check_blocks(allowed)
        if self.shield.scaling:
            self.check_sensors(self.shield.scaling)
        for a in range(self.kept.shape[1]):
            self.check_kept(self.kept[:, a])
            for other, exists in self.neighbours():
                self.check_readings(self.kept[:, a], start[other, a], allowed[other, a], exists)
                inside = exists | ~_is_run(start[:, a])
                self.require(inside, start[:, a, 0], "it is a start, but may be outside")  # (e)
        self.check_modes(self.cells_allowing(allowed))

    def reading_lines(self) -> Ints:
        """For each line, the line of readings that contains it."""
        merged, rest = np.divmod(self.grid.cells, self.shield.reading_grid.cells)
        nested = not rest.any() and merged[self.axis] == 1
        self.require(np.array([nested]), 0, "the grids do not nest")
        return np.ravel_multi_index(
            tuple((self.index // merged).T), np.maximum(self.shape // merged, 1)
        )

    def check_blocks(self, allowed: Ints) -> None:
        """Condition (g): the step looks ``allowed`` up by blocks, so no run may end within one."""
        is_whole = ((allowed + np.array([0, 1])) % self.shield.stride == 0).all(axis=-1)
        ok = (is_whole | ~_is_run(allowed)).all(axis=(1, 2))
        self.require(ok, 0, "a run of allowed readings ends within a block")

    def check_sensors(self, scaling: Scaling) -> None:
        """Condition (f): the estimate of the state is sound, and kept states are read as SAFE."""
        counts = np.maximum(scaling.last - scaling.first, 0) * 2.0**scaling.shift
        largest = np.abs(scaling.times) @ counts / 2**WORD_BITS + np.abs(scaling.plus)
        sizes = np.r_[counts, np.abs(scaling.times).ravel(), 2 * largest]
        fits = (sizes < 2 ** (WORD_BITS - 1)).all() and scaling.shift.min() >= 0
        self.require(np.array([fits]), 0, "the estimate of the state can overflow")
        top = top_counts(self.problem)
        in_order = [
            np.zeros_like(top),
            scaling.first,
            scaling.least,
            scaling.most,
            scaling.last,
            top,
        ]
        is_accepted = np.array([(np.array(in_order[:-1]) <= in_order[1:]).all()])
        self.require(is_accepted, 0, "a count that can be SAFE is refused, or does not exist")
        is_off_rail = [scaling.least > 0, scaling.most < top]
        is_true = (is_off_rail | harmless_rails(self.problem)).all()
        self.require(np.array([is_true]), 0, "a saturated count can be SAFE")
        possible = np.ptp(box_corners(self.problem), axis=0)[:-1]
        is_near = np.array([(2 * self.margin * self.grid.width < possible).all()])
        self.require(is_near, 0, "the estimate may be of a state outside the box")
        H, h = readable_states(self.enclosure, scaling, self.grid)
        for a in range(self.kept.shape[1]):
            self.check_within(self.kept[:, a], H, h, "a sensor can read it beyond its window")

    def cells_allowing(self, allowed: Ints) -> Ints:
        """Runs (lines, h, B, 2) that hold every kept cell with a reading that allows the band."""
        lines, held, _ = self.kept.shape
        first = np.full((lines, held, self.m), _BEYOND)
        last = np.full((lines, held, self.m), -1)
        for a in range(held):
            for other, exists in self.neighbours():
                near = _is_run(allowed[other, a]) & exists[:, None]
                wide = allowed[other, a] + np.array([-1, 1]) * self.margin[self.axis]
                first[:, a] = np.minimum(first[:, a], np.where(near, wide[..., 0], _BEYOND))
                last[:, a] = np.maximum(last[:, a], np.where(near, wide[..., 1], -1))
        first = np.maximum(first, self.kept[:, :, None, 0])
        last = np.minimum(last, self.kept[:, :, None, 1])
        return np.stack([first, last], axis=-1)

    def check_modes(self, allowed_in: Ints) -> None:
        """Condition (d) and Theorem 7, wherever each mode can act.

        Without a delay the answer ``u`` acts at once. With one, the mode in force ``a`` acts, and
        the next state must be kept for ``u``, which is then in force.
        """
        delay = self.problem.hardware.delay
        for acting, (G, g) in enumerate(zip(*self.enclosure.domains(), strict=True)):
            runs = self.kept[:, acting] if delay else allowed_in[:, 0, acting]
            self.check_within(runs, G, g, f"mode {acting} can break [conduction]")
        images = self.image_bounds()
        for u in range(self.m):
            acting_in = images if delay else images[[u]]
            self.check_images(acting_in, allowed_in[:, :, u], self.kept[:, u if delay else 0], u)

    def require(self, ok: Bools, along: Ints | int, reason: str, line: Ints | None = None) -> None:
        """Fail at the first false entry of ``ok``, and name the cell ``along`` its ``line``.

        By default ``ok`` has one entry for every line.
        """
        if not ok.all():
            k = int(ok.argmin())
            cell = self.index[k if line is None else line[k]].tolist()
            cell[self.axis] = int(np.broadcast_to(along, ok.shape)[k])
            raise _ConditionError(tuple(cell), reason)

    def neighbours(self) -> Iterator[tuple[Ints, Bools]]:
        """Yield each line's neighbour, and whether it exists, at each offset within the margin."""
        across = np.where(np.arange(self.n) == self.axis, 0, self.margin)
        for offset in itertools.product(*(range(-most, most + 1) for most in across)):
            there = self.index + offset
            exists = ((there >= 0) & (there < self.shape)).all(axis=1)
            yield np.ravel_multi_index(tuple(there.T), self.shape, mode="clip"), np.asarray(exists)

    def check_within(self, runs: Ints, H: Floats, h: Floats, reason: str) -> None:
        """Require ``H x <= h`` all over these runs. It is linear, so their ends are enough."""
        limits = h - np.abs(H) @ self.grid.width * (0.5 + _SLACK)
        for end in runs.T:
            x = self.grid.centers(self.index + np.outer(end, np.arange(self.n) == self.axis))
            self.require((x @ H.T <= limits).all(axis=1) | ~_is_run(runs), end, reason)

    def check_kept(self, kept: Ints) -> None:
        """Condition (b), and the first half of (c): no kept state is read outside or on a rail."""
        allowed = constraints(self.problem)
        excess = self.enclosure.excess()
        empty = ~_is_run(kept)
        limits = allowed.h - (excess if self.problem.between_samples and excess is not None else 0)
        self.check_within(kept, allowed.H, limits, "it is kept, but reaches past the constraints")
        first, last = readable_cells(self.problem, self.shield.reading_grid, self.shield.scaling)
        merged = np.array(self.grid.cells) // np.array(self.shield.reading_grid.cells)
        first = first * merged
        last = (last + 1) * merged - 1
        for end in kept.T:
            cell = self.index + np.outer(end, np.arange(self.n) == self.axis)
            clear = ((cell - self.margin >= first) & (cell + self.margin <= last)).all(axis=1)
            self.require(clear | empty, end, "it can be read outside the box, or on a rail")

    def check_readings(self, kept: Ints, start: Ints, allowed: Ints, exists: Bools) -> None:
        """The rest of (c), and (e), for the readings on one neighbour of each line.

        Every reading of a kept state must allow a mode, and a start must be of a kept state.
        """
        margin = self.margin[self.axis]
        # Find the first reading that allows no mode. Each round moves past one mode's run.
        uncovered = kept[:, 0] - self.margin[self.axis]
        for _ in range(self.m):
            holds = (allowed[..., 0] <= uncovered[:, None]) & (
                uncovered[:, None] <= allowed[..., 1]
            )
            uncovered = np.where(holds, allowed[..., 1] + 1, uncovered[:, None]).max(axis=1)
        self.require(
            (uncovered > kept[:, 1] + margin) | ~_is_run(kept),
            uncovered,
            "a reading of it has no mode",
        )
        sure = (kept[:, 0] <= start[:, 0] - margin) & (start[:, 1] + margin <= kept[:, 1])
        self.require(
            sure | ~_is_run(start) | ~exists,
            start[:, 0],
            "a start may be here, where nothing is kept",
        )

    def check_enclosure(self) -> None:
        """Test (a) on random plants. It holds by construction, unless bounds/ has a fault."""
        grid = self.grid
        rng = np.random.default_rng(0)
        floor = np.where(self.stopped >= 0, 0, -np.inf)
        x = np.maximum(rng.uniform(grid.lower, grid.upper, (_PROBE_STATES, self.n)), floor)
        moves = self.enclosure.moves(x, np.zeros(self.n), grid.rounding * _PROBE_TOLERANCE)
        highest = np.maximum(x + moves[..., : self.n], floor)
        lowest = x - moves[..., self.n : 2 * self.n]
        for plant, A, b in probe_plants(self.enclosure, rng):
            following = x @ A.mT + b[:, None]
            if not (ok := ((lowest <= following) & (following <= highest)).all(axis=(0, 2))).all():
                reason = f"the bounds miss {plant}"
                raise _ConditionError(tuple(grid.index(x[ok.argmin()]).tolist()), reason)

    def image_bounds(self) -> Floats:
        """`Enclosure.moves` (bands, lines, nodes, 2 n + r), with the first 2 n in cells."""
        from scipy.interpolate import make_interp_spline

        grid = self.grid
        nodes = lattice(self.problem, grid, self.axis)
        x = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
        slack = _SLACK * grid.width + grid.rounding * _ROUNDING_SHARE
        bounds = self.enclosure.moves(x.reshape(-1, self.n), grid.width / 2, slack)
        bounds[..., : 2 * self.n] /= np.tile(grid.width, 2)
        bounds = bounds.reshape(self.m, *x.shape[:-1], -1)
        # The bounds are convex in the state, so linear interpolation can only raise them.
        for i in set(range(self.n)) - {self.axis}:
            centres = grid.lower[i] + (np.arange(grid.cells[i]) + 0.5) * grid.width[i]
            bounds = make_interp_spline(nodes[i], bounds, 1, axis=1 + i, check_finite=False)(
                centres
            )
        bounds = np.moveaxis(bounds, 1 + self.axis, -2)
        return bounds.reshape(self.m, len(self.index), *bounds.shape[-2:])

    def check_images(self, bounds: Floats, runs: Ints, kept: Ints, mode: int) -> None:
        """Condition (d): from every cell of ``runs`` (lines, h, 2), the next state is in ``kept``.

        With a timer, the whole sample must also keep the constraints and ``[conduction]``.

        A stretch of cells passes if the box around its image is kept. Otherwise it is halved, and
        the condition fails when a single cell does not pass.
        """
        line, held = np.nonzero(_is_run(runs))
        ends = runs[line, held]
        cells = np.array(self.grid.cells)
        zero = -self.grid.lower / self.grid.width
        while len(line):
            node, share = np.divmod((ends + 0.5) / cells[self.axis] * (bounds.shape[2] - 1), 1)
            below, above = (
                bounds[held[:, None], line[:, None], node.astype(int) + k] for k in (0, 1)
            )
            # The bounds are convex, so over a stretch they are largest at one of its ends.
            moves = below * (1 - share[..., None]) + above * share[..., None]
            up, down, breach = np.split(moves, [self.n, 2 * self.n], axis=2)
            cell = self.index[line, None] + ends[..., None] * (np.arange(self.n) == self.axis)
            has_stopped = (self.stopped >= 0) & (cell + 1 + up < zero)
            last = np.where(has_stopped, self.stopped, cell + np.ceil(up)).max(axis=1)
            first = np.maximum((cell - np.ceil(down)).min(axis=1), self.stopped)
            ok = ((first >= 0) & (last < cells) & (first <= last)).all(axis=1)
            ok &= (breach <= 0).all(axis=(1, 2))
            ok[ok] = self.holds_box(kept, first[ok].astype(np.int64), last[ok].astype(np.int64))
            reason = (
                f"mode {mode} is allowed, but some plant can then leave the kept set or its limits"
            )
            self.require(ok | (ends[:, 0] < ends[:, 1]), ends[:, 0], reason, line)
            line, held = np.tile(line[~ok], 2), np.tile(held[~ok], 2)
            first, last = ends[~ok].T
            middle = (first + last) // 2
            ends = np.column_stack([np.append(first, middle + 1), np.append(middle, last)])

    def holds_box(self, kept: Ints, first: Ints, last: Ints) -> Bools:
        """Whether all cells from ``first`` to ``last`` (M, n) are kept.

        Each box is covered by 2^n overlapping ones whose sides are powers of two. All boxes with
        the same such sides then share one sliding maximum and minimum of the kept runs' ends.
        """
        from scipy.ndimage import maximum_filter, minimum_filter

        ok = np.ones(len(first), bool)
        low = first[:, self.axis]
        high = last[:, self.axis]
        first = np.minimum(first, self.shape - 1)
        last = np.minimum(last, self.shape - 1)
        powers = np.log2(last - first + 1).astype(np.int64)
        groups = powers @ _LOG_SIDE_BASE ** np.arange(self.n)
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            side = 2 ** powers[own[0]]
            window = {"size": side, "origin": -(side // 2), "mode": "nearest"}
            starts = maximum_filter(kept[:, 0].reshape(self.shape), **window)
            stops = minimum_filter(kept[:, 1].reshape(self.shape), **window)
            for far in itertools.product((False, True), repeat=self.n):
                at = tuple(np.where(far, last[own] + 1 - side, first[own]).T)
                ok[own] &= (starts[at] <= low[own]) & (high[own] <= stops[at])
        return ok
