"""Find a proof that keeps as many of the wanted modes as it can.

First the game is solved with every mode free. That gives the largest region that ranks reach, and
the least rank of each cell. Then it is solved again from the wanted modes, with each rank capped
at its least value plus some slack. A cell changes its mode only when it would pass that cap; its
mode from the first game always fits, so no cell is lost the second time.

Under a disturbance the core is wide, and the proof asks nothing of the modes within it. Left to the
MPC's choice at each cell's centre, a run would circle there even after the disturbance had died
away. So those cells take their modes from a proof for the undisturbed plant, which locks on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.between import envelope_of, envelopes
from lcmpc_explicit.bounds.dead_time import disturbance_of, undisturbed
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.controllers.grid.costs import closed_loop_costs
from lcmpc_explicit.controllers.grid.graph import build_graph
from lcmpc_explicit.controllers.grid.moves import (
    IN_BASIN,
    LIMIT,
    PERMITTED,
    SAFE,
    ProofConstants,
    forbid_breaches,
    weigh_moves,
)
from lcmpc_explicit.controllers.grid.proof import UNPROVEN, Proof
from lcmpc_explicit.controllers.grid.ranks import LOST, allowed_modes, lift_ranks
from lcmpc_explicit.controllers.nominal.margins import (
    between_rails,
    level_error,
    level_unit,
    state_error,
)
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import flatten_design, quadratic
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.problem.views import constraints
from lcmpc_explicit.threads import share_out

_SLACKS = (1.3, 4.0, 20.0)  # how many times V may grow, beyond need, to keep a wanted mode
_MOST_GROWTH = 1e4  # a cell from which V must first grow more than this is given up
_SLACK_PAYS = 0.99  # the last slack is slow, so it is tried only if the second cut the cost to this
GOOD_SHARE = 0.96  # of the feasible cells; if cells alone prove less, a basin is tried
_BASIN_GAIN = 0.02  # of the feasible cells: what a basin must add, to be kept
_STARTS = 1000  # closed-loop runs that compare candidates

# A game's effort is the visits that it may make to each cell; see `lift_ranks`.
_QUICK_EFFORT = 10
_EFFORT = 200  # of a second, longer game, which a thorough prover may play
_LEAST_EFFORT = 3 * _QUICK_EFFORT  # a game that is not longer than this is not worth playing
_MOST_VISITS = 2 * 10**8  # of all cells together, in the longer game
_EFFORT_GAIN = 1e-3  # it is played if the quick game gave up this share of the feasible cells
_STRIDES_PER_GAIN = 200  # a slowly rising rank is lifted in strides of 0.5 % of V

# The gain turns log V into ranks. It is chosen so that a step of the cycle's own mode earns this
# many ranks. One is the least that Theorem 2 allows, and a disturbance takes some away.
_RANKS_PER_STEP = 1.05
_RANKS_PER_DISTURBED_STEP = 8
_GAINS = (32, 1e7)  # below these, whole ranks are too coarse; above them, ranks could overflow
_CONTRACTIONS = (1e-9, 1 - 1e-15)  # within these, the logarithm of a rate is finite and not 0

_MOST_CORES = 12  # levels that are tried for the core
_CORE_GROWTH = 200  # from one of them to the next
_DISTURBED_CORE_GROWTH = 3  # smaller, as the core then sets the distance that is claimed

# These make the builder's bounds safer than the checker's, so that the two never disagree.
_EXTRA_ERROR = 1 / 64  # of the grid's allowance for rounding
_EXTRA_RADIUS = 1e-12  # of sqrt(V) across a cell
_ROUND_UP = 1 + 1e-9
_CELL_ROUNDING_UP = 1.01
_TEST_ERROR_UP = 1 + 1e-6
_DOMAIN_DOWN = 1 - 1e-6
_BASIN_DOWN = 1 - 1e-5  # which also covers storing the basin's level in float32
_CORE_DOWN = 0.999


def proof_bytes_per_cell(modes: int, phases: int, varying: bool) -> float:
    """The prover's peak memory for each (phase, cell); ``varying`` is a periodic source."""
    return 66 + 9 * modes + 14 * modes / (1 if varying else phases)


class Prover:
    """Proves mode maps on one grid.

    A ``score`` (p, cells, m) orders each cell's modes, least first. ``feasible`` (p, cells) marks
    the cells that matter most, where the MPC has a solution. A prover that is not ``thorough``
    gives up sooner on cells whose ranks keep rising, so it may prove a little less. If cells
    alone prove under ``basin_below`` of the feasible ones, a basin is tried too.
    """

    def __init__(
        self,
        design: Design,
        grid: Grid,
        feasible: Bools,
        jobs: int,
        thorough: bool,
        basin_below: float = GOOD_SHARE,
    ):
        self._thorough = thorough
        self.design = design
        self.grid = grid
        self.feasible = feasible
        self.jobs = jobs
        self.model = model = flatten_design(design)
        self._constants = _base_constants(design, grid)
        spread = np.abs(model.A) @ self._constants.half + disturbance_of(design.problem)
        spread += state_error(design, grid) + _EXTRA_ERROR * grid.rounding
        self._graph = build_graph(model, grid, spread)
        shape = (*feasible.shape, len(model.A))
        self._weight = np.empty(shape, np.int32)
        self._flags = np.empty(shape, np.uint8)
        self._least_value = np.empty(feasible.shape, np.float32)

        self._barred = _outside_domains(design, grid, self._constants.half)
        self._least_rank = self._first_provable(0.0)
        self.basin = 0.0
        if (share := self._share(self._least_rank)) < basin_below:
            plain = self._constants
            basin = _largest_basin(design, grid, self._constants.H)
            rank = self._first_provable(basin) if basin else self._least_rank
            if self._share(rank) > share + _BASIN_GAIN or (share == 0 and (rank < LOST).any()):
                self._least_rank, self.basin = rank, basin
            elif basin:
                self._weigh(plain)

        self.proven = self._least_rank < LOST
        rng = np.random.default_rng(0)
        pool = np.flatnonzero(feasible & self.proven)
        phase, cell = np.divmod(rng.choice(pool, _STARTS if len(pool) else 0), grid.size)
        index = grid.unflatten(cell)
        x = grid.centers(index) + (rng.random(index.shape) - 0.5) * grid.width
        self.starts = x, phase

    def prove(self, score: Floats) -> Proof:
        """The proof of least closed-loop cost among those tried."""
        if self._core_is_free:
            undisturbed = self._undisturbed.prove(score)
            locks_on = self._in_core(self._constants.core) & (undisturbed.rank >= 0)
            score = _prefer(undisturbed.mode, score, locks_on)

        def attempt(slack: float) -> tuple[float, Proof]:
            proof = self._keep_modes(score, slack)
            return self.cost(proof.mode), proof

        found = share_out(self.jobs, attempt, _SLACKS[:2])
        if found[1][0] < _SLACK_PAYS * found[0][0]:
            found.append(attempt(_SLACKS[2]))
        return min(found, key=lambda pair: pair[0])[1]

    def prove_plainly(self, score: Floats) -> Proof:
        """The proof with the least refinement: no slack, and the core that it was ranked with."""
        return replace(self._keep_modes(score, 1.0), core=self._constants.core)

    def cost(self, mode: Ints, visits: Floats | None = None) -> float:
        """The closed-loop cost of a mode map, summed over seeded starts in the proven region."""
        costs = closed_loop_costs(self.design, self.model, self.grid, mode, *self.starts, visits)
        return float(costs[np.isfinite(costs)].sum()) / self._constants.unit

    def choices(self, proof: Proof) -> Bools:
        """The modes (p, cells, m) that each cell could take without harming ``proof``."""
        allowed: Bools = np.zeros(self._flags.shape, bool)
        allowed_modes(self._graph, self._weight, self._flags, proof.rank, allowed)
        free = proof.rank < 0
        allowed[free] = (self._flags[free] & (PERMITTED | IN_BASIN)) != IN_BASIN
        modes = np.arange(allowed.shape[2])
        outside = ~self._in_core(proof.core)[..., None]
        if not self._core_is_free:
            return allowed & (outside | (modes == self.model.cycle_modes[:, None, None]))
        present = modes == proof.mode[..., None]
        undisturbed = self._undisturbed._keep_modes((~present).astype(np.float32), _SLACKS[-1])
        return allowed & (outside | present | self._undisturbed.choices(undisturbed))

    def needs_mode(self, proof: Proof) -> Bools:
        """The cells (p, cells) in which some state is CERTIFIED."""
        return (proof.rank >= 0) | ((self._flags[..., 0] & IN_BASIN) > 0)

    @property
    def _core_is_free(self) -> bool:
        """Whether the proof leaves the modes within the core free."""
        return self._constants.disturbed and not self.basin

    @cached_property
    def _undisturbed(self) -> Prover:
        """A prover of the same grid for the plant without its disturbance."""
        design = replace(self.design, problem=undisturbed(self.design.problem))
        return Prover(design, self.grid, self.feasible, self.jobs, self._thorough, basin_below=0)

    def _in_core(self, core: float) -> Bools:
        """The cells (p, cells) that touch a core of this level."""
        return self._least_value <= np.float64(core / self._constants.unit)

    def _share(self, rank: Ints) -> float:
        return np.count_nonzero(self.feasible & (rank < LOST)) / max(self.feasible.sum(), 1)

    def _weigh(self, constants: ProofConstants) -> None:
        self._constants = constants
        problem = self.design.problem
        between = envelopes(problem) if problem.between_samples else ()
        limit = constraints(problem).h - np.abs(constants.H) @ self.grid.rounding * _EXTRA_ERROR

        def weigh(j: int) -> None:
            weigh_moves(
                self.model, constants, j, self._weight[j], self._flags[j], self._least_value[j]
            )
            for u, envelope in enumerate(between):
                forbid_breaches(self.model, constants, j, u, envelope, limit, self._flags[j])
            for u, cells in enumerate(self._barred):
                # The basin lies in the domains of the cycle's modes, so those stay PERMITTED.
                lost = SAFE if u == self.model.cycle_modes[j] else SAFE | PERMITTED
                self._flags[j, cells, u] &= ~np.uint8(lost)

        share_out(self.jobs, weigh, range(problem.period))

    def _lift(
        self,
        weight: Ints,
        score: Floats,
        cap: Ints,
        minimal: bool,
        rank: Ints,
        effort: int = _QUICK_EFFORT,
    ) -> Ints:
        mode = np.full(rank.shape, -1, np.int8)
        stride = max(1, int(self._constants.gain / _STRIDES_PER_GAIN))
        lift_ranks(
            self._graph, weight, self._flags, score, cap, minimal, stride, effort, mode, rank
        )
        return mode

    def _first_provable(self, basin: float) -> Ints:
        """The least ranks under the smallest core that gives a proof at all."""
        constants = _base_constants(self.design, self.grid)
        if basin:
            test_error = level_error(self.design, self.grid) * _TEST_ERROR_UP
            radius = math.sqrt(basin)
            constants = constants._replace(
                basin_inner=radius - test_error, basin_outer=radius + test_error
            )
        cap = np.full(self.feasible.shape, int(constants.gain * math.log(_MOST_GROWTH)), np.int32)
        rank = np.full(self.feasible.shape, LOST, np.int32)
        score = np.empty((len(rank), 0, 0), np.float32)  # a minimal game reads none
        # Without a disturbance, a larger core seldom wins what the smallest has lost.
        tries = _MOST_CORES if constants.disturbed else 1 + self._thorough
        for core in islice(_cores(self.design, constants), tries):
            self._weigh(constants._replace(core=core))
            stuck = (self._flags & (PERMITTED | IN_BASIN)) == IN_BASIN
            if basin and stuck.all(axis=2).any():
                continue
            # Without weights only safety is at stake. That game is quick, and if it is lost, a
            # larger core, which leaves fewer modes, will lose it too.
            rank[:] = 0
            self._lift(np.zeros(self._weight.shape, np.int32), score, cap, True, rank)
            if (rank == LOST).all():
                break
            effort = min(_EFFORT, _MOST_VISITS // rank.size)
            safe = rank.copy() if self._thorough and effort > _LEAST_EFFORT else None
            self._lift(self._weight, score, cap, True, rank)
            if (rank == LOST).all():
                continue
            if safe is not None and self._share(rank) < self._share(safe) - _EFFORT_GAIN:
                self._lift(self._weight, score, cap, True, safe, effort)
                return max(safe, rank, key=self._share)
            return rank
        self._weigh(_base_constants(self.design, self.grid))
        return rank

    def _keep_modes(self, score: Floats, slack: float) -> Proof:
        """The second game: keep the wanted modes, while V may grow ``slack`` times beyond need."""
        constants = self._constants
        lost = self._least_rank == LOST
        cap = np.minimum(self._least_rank + int(constants.gain * math.log(slack)), LIMIT - 1)
        rank = np.where(lost, np.int32(LOST), np.int32(0))
        mode = self._lift(self._weight, score, cap, False, rank)
        rank[lost] = UNPROVEN

        # Unproven cells keep their wanted mode, if the basin permits it and there is one.
        flags = self._flags[lost]
        barred = (flags & (PERMITTED | IN_BASIN)) == IN_BASIN
        served = self.feasible[lost] | ((flags[:, 0] & IN_BASIN) > 0)
        mode[lost] = np.where(served, np.where(barred, np.inf, score[lost]).argmin(axis=1), -1)

        # The core is enlarged until it meets a cell with another mode. A larger core only
        # tightens the bounds, but under a disturbance it would widen the distance claimed.
        core = constants.core
        if not constants.disturbed and not lost.all():
            other = lost | (mode != self.model.cycle_modes[:, None])
            room = _room(self.design)
            if self.basin:
                room = min(room, constants.basin_inner**2)
            nearest = float(self._least_value[other].min(initial=np.inf)) * constants.unit
            core = max(core, _CORE_DOWN * min(nearest, room))
        return Proof(self.grid, mode, rank, constants.gain, core, self.basin)


def _prefer(mode: Ints, score: Floats, cells: Bools) -> Floats:
    """A ``score`` that puts ``mode`` (p, cells) first in these ``cells``."""
    first = (np.arange(score.shape[2]) == mode[..., None]) & cells[..., None]
    return np.where(first, np.float32(-np.inf), score)


def _base_constants(design: Design, grid: Grid) -> ProofConstants:
    """The constants of a proof with the smallest core and no basin."""
    problem = design.problem
    disturbance = disturbance_of(problem)
    extra = _EXTRA_ERROR * grid.rounding
    half = grid.width / 2 + state_error(design, grid) + extra
    allowed = constraints(problem)
    H, h = allowed.H, allowed.h
    contraction = _contraction(design)
    ranks = _RANKS_PER_DISTURBED_STEP if disturbance.any() else _RANKS_PER_STEP
    cell_level = float(quadratic(np.abs(design.P), half).max())
    return ProofConstants(
        cells=np.array(grid.cells),
        width=grid.width,
        half=half,
        inner_half=half - 2 * extra,
        H=H,
        cell_limit=_cell_limits(design, grid, half),
        image_limit=h - np.abs(H @ problem.plant.A) @ half - np.abs(H) @ (disturbance + extra),
        gain=float(np.clip(-ranks / math.log(contraction), *_GAINS)),
        contraction=contraction,
        disturbance_radius=float(_disturbance_radius(design) + _EXTRA_RADIUS * cell_level**0.5),
        disturbed=bool(disturbance.any()),
        # Its radius is half a cell's, or a quarter of the way to the constraints if that is less.
        core=min(cell_level, _room(design) / 4) / 4,
        unit=level_unit(design) ** 2,
        basin_inner=-1.0,
        basin_outer=-1.0,
    )


def _cell_limits(design: Design, grid: Grid, half: Floats) -> Floats:
    """The limits (r,) on ``H x`` at a proven cell's centre, by conditions (c) and (g)."""
    allowed = constraints(design.problem)
    size = np.abs(allowed.H)
    if design.problem.hardware.delay:
        limits = allowed.h - size @ half
    else:
        limits = allowed.h - size @ (grid.width / 2 + _CELL_ROUNDING_UP * grid.rounding)
        limits[: 2 * len(half)] = np.inf  # the lookup itself tests the box
    off_rails = _rail_limits(design, grid) - size @ (grid.width / 2 + _EXTRA_ERROR * grid.rounding)
    return np.minimum(limits, off_rails)


def _contraction(design: Design) -> float:
    """The largest ratio of the next V to the present one, under the cycle's modes."""
    A = design.problem.plant.A[design.cycle.modes]
    P_next = np.roll(design.P, -1, axis=0)
    rates = np.linalg.eigvals(np.linalg.solve(design.P, A.mT @ P_next @ A)).real
    return float(np.clip(rates.max() * _ROUND_UP, *_CONTRACTIONS))


def _disturbance_radius(design: Design) -> float:
    """The most that one step adds to sqrt(V), by the disturbance and by errors in the model.

    Those are the drift, by which the stored cycle fails to close, and the error in ``b``. Both are
    tiny, and are doubled to stay above the checker's figures.
    """
    problem, P, cycle = design.problem, design.P, design.cycle
    A = problem.plant.A[cycle.modes]
    image = np.einsum("jik,jk->ji", A, cycle.states) + design.b[range(len(P)), cycle.modes]
    miss = image - np.roll(cycle.states, -1, axis=0)
    drift = np.sqrt(quadratic(np.roll(P, -1, axis=0), miss).max())
    disturbance, source_error = (
        math.sqrt(quadratic(np.abs(P), bound).max())
        for bound in (disturbance_of(problem), sources_of(problem).error)
    )
    return disturbance * _ROUND_UP + 2 * (drift + source_error)


def _room(design: Design, margin: Floats | float = 0.0) -> float:
    """The largest level of V that keeps ``margin`` from the constraints at every phase."""
    allowed = constraints(design.problem)
    gap = np.maximum(allowed.h - design.cycle.states @ allowed.H.T - margin, 0)
    extent = np.einsum("ri,jik,rk->jr", allowed.H, np.linalg.inv(design.P), allowed.H)
    G, g = (part[design.cycle.modes] for part in domains(design.problem))
    gap = np.hstack([gap, (g - np.einsum("jri,ji->jr", G, design.cycle.states)) * _DOMAIN_DOWN])
    extent = np.hstack([extent, np.einsum("jri,jik,jrk->jr", G, np.linalg.inv(design.P), G)])
    return float((gap**2 / np.maximum(extent, 1e-300)).min())


def _outside_domains(design: Design, grid: Grid, half: Floats) -> list[Ints]:
    """For each mode, the cells that reach out of its domain."""
    G, g = domains(design.problem)
    if not g.size:
        return []
    x = grid.all_centers()
    limits = g - np.abs(G) @ half
    return [np.flatnonzero(~(x @ G[u].T <= limits[u]).all(axis=1)) for u in range(len(G))]


def _rail_limits(design: Design, grid: Grid) -> Floats:
    """The ADC's limits (r,) on a CERTIFIED state, for the rows of the constraints."""
    low, high = between_rails(design, grid)
    return np.concatenate([high, -low, np.full(len(design.problem.h), np.inf)])


def _room_between(design: Design) -> float:
    """The largest ``sqrt(V)`` from which the cycle's modes keep the constraints at all times."""
    problem, cycle, radius = design.problem, design.cycle, np.inf
    for j, u in enumerate(cycle.modes):
        G, c, *_ = envelope_of(problem, u)
        gap = constraints(problem).h - G @ cycle.states[j] - c[:, j % c.shape[1]]
        extent = np.sqrt(quadratic(np.linalg.inv(design.P[j]), G))
        radius = min(radius, (gap / np.maximum(extent, 1e-300)).min())
    return radius


def _largest_basin(design: Design, grid: Grid, H: Floats) -> float:
    """The largest level that passes only states within the constraints and off the rails."""
    off_rails = constraints(design.problem).h - _rail_limits(design, grid)
    radius = math.sqrt(_room(design, np.maximum(np.abs(H) @ state_error(design, grid), off_rails)))
    if design.problem.between_samples:
        radius = min(radius, _room_between(design))
    radius = (radius - level_error(design, grid)) * _BASIN_DOWN
    unit = level_unit(design)
    return float(np.float32((max(radius, 0) / unit) ** 2)) * unit**2


def _cores(design: Design, constants: ProofConstants) -> Iterator[float]:
    """Levels to try for the core, smallest first."""
    if constants.disturbed and constants.basin_outer < 0:
        # Beyond this the cycle's mode lowers V whatever the disturbance. Within it any mode may
        # stay, and the checker finds from the cells themselves how near the cycle they keep a run.
        yield (2 * constants.disturbance_radius / (1 - math.sqrt(constants.contraction))) ** 2
        return
    # The first core's radius is at least four times what one step's disturbance adds.
    core = max(constants.core, 16 * constants.disturbance_radius**2)
    room = _room(design)
    for _ in range(_MOST_CORES):
        image = math.sqrt(constants.contraction * core) + constants.disturbance_radius
        if core > room or (constants.basin_outer > 0 and image > constants.basin_inner):
            return
        if constants.disturbed or image <= math.sqrt(core):
            yield core
        core *= _DISTURBED_CORE_GROWTH if constants.disturbed else _CORE_GROWTH
