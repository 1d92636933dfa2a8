"""Build a block controller: choose its length and its finest cells by trial, and have it checked.

No step reads the clock, so the result does not depend on the machine's speed.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of, without_dead_time
from lcmpc_explicit.codegen.flash import flash_bytes
from lcmpc_explicit.controllers.block.checker import check_blocks
from lcmpc_explicit.controllers.block.costs import CostModel
from lcmpc_explicit.controllers.block.game import Game
from lcmpc_explicit.controllers.block.generator import block_table_bytes
from lcmpc_explicit.controllers.block.law import BlockLaw
from lcmpc_explicit.controllers.block.merge import Merger
from lcmpc_explicit.controllers.block.proof import (
    MOST_BITS,
    MOST_LENGTH,
    MOST_OFFSETS,
    BlockProof,
    Schedule,
    readable_box,
)
from lcmpc_explicit.controllers.block.sequences import SequencePool
from lcmpc_explicit.controllers.block.stored import CheckedBlocks
from lcmpc_explicit.controllers.grid.costs import RUN_TAIL
from lcmpc_explicit.controllers.grid.diagnose import is_poor
from lcmpc_explicit.controllers.grid.evaluator import Evaluator
from lcmpc_explicit.controllers.grid.sizing import cell_limits
from lcmpc_explicit.controllers.law import Status, default_steps
from lcmpc_explicit.controllers.loop import SelfStartingLoop, close_loop
from lcmpc_explicit.controllers.nominal.figures import (
    Performance,
    ProofFigures,
    TreeSize,
    proven_figures,
)
from lcmpc_explicit.controllers.nominal.warnings import HIGH_COST, LOW_COVERAGE
from lcmpc_explicit.controllers.recommendation import LARGE_BYTES
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.exact.model import quadratic, stage_cost
from lcmpc_explicit.exact.sampling import draw_feasible, draw_states
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Hardware
from lcmpc_explicit.progress import Progress

DEFAULT_BYTES = 2**18
_RIVAL_SHRINKAGE = 4  # beside a good tree, a block controller aims to be this many times smaller

# A game's coverage is the share of the feasible set that it proves.
_GOOD_COVERAGE = 0.98  # ends the search
_FAIR_COVERAGE = 0.96  # ends it too, once the next trial would be a large one
_USELESS_COVERAGE = 0.5  # a game is given up when it falls to this
_LEAST_GAIN = 0.003  # the search ends when finer cells add less coverage than this
_RIVAL_MARGIN = 0.05  # a game is given up when it falls this far short of the tree's coverage
# For each trial, how many of its finest cells would fill the feasible set.
_FINEST_CELLS = (2**12, 2**16, 2**19, 2**21, 2**23)
_INDEX_BITS = 62  # of all axes together, so that a cell's number fits in an int64

# Work is counted in units that take one core about a microsecond.
_WORK = 260e6  # for all trials together
_RIVAL_WORK = 60e6  # the same where the grid's proof is good, so that a block is only an option
_WORK_PER_NOTICE = 20e6  # between two lines of progress
_SEARCH_WORK = 50  # to try all sequences in one cell, apart from testing the limits
_LIMITS_PER_WORK = 6  # limits that are tested in one unit

_SAMPLES = 4000  # random states on which a coverage is estimated
_LEAST_FEASIBLE_SHARE = 1e-4  # of the box; it is assumed if none of those states is feasible
_COST_SAMPLES = 48  # starts from which the lengths are compared with exact MPC

_FIRST_LENGTH = 14  # the first trial has the shortest block of at least this many samples
_LENGTH_TOLERANCE = 1.1  # a block may be made longer until it costs this many times the best
_HOPELESS_COST = 1.5  # once a length costs this many times the best, no longer one is simulated
_TWO_PERIODS_UP_TO = 16  # a block spans at least two periods if the period is no longer than this

# The ceiling is one of these times the highest V in the feasible set. The first loses no coverage.
# The second excludes far states, whose loss would otherwise spread inwards under noise.
_HEADROOMS = (4, 1.2)
# If nothing is proven under those, the ceiling is lowered to these shares of the median V.
_LOWER_CEILINGS = 8.0 ** -np.arange(5)
_LEAST_LEVEL = 1e-9  # a level of V below this share of the largest would be lost in rounding
_CORE_SHARES = np.array([1 / 64, 1 / 8, 1])  # of the level that the cycle's modes are sure to hold
_LARGEST_CORE = 1 / 64  # of the ceiling, for those cores
_FALLBACK_CORE = 1 / 16  # of the ceiling; it is tried last, if those cores had to be cut down


def reason_for_blocks(grid: Performance, tree: ProofFigures) -> str | None:
    """Why a build with this grid and this tree tries a block controller; None if it does not."""
    if is_poor(grid):
        return "the proof is poor"
    if is_poor(tree.performance):
        return "the tree is poor"
    if tree.size and tree.size.max_bytes is None and tree.size.bytes > LARGE_BYTES:
        return f"the tree takes {tree.size.bytes:,} bytes"
    return None


def build_blocks(
    design: Design,
    evaluator: Evaluator,
    max_bytes: int | None,
    jobs: int,
    progress: Progress,
    rival: ProofFigures | None = None,
) -> CheckedBlocks:
    """The best block controller found within ``max_bytes`` of flash; it may claim nothing.

    A ``rival`` is a tree to improve on. The search is then shorter, and raises `NoSolutionError` as
    soon as it is plain that no block controller will.
    """
    trials = _Trials(design, evaluator, jobs, progress)
    game = trials.game_to_rival(rival.performance) if rival else trials.best_game()
    budget = DEFAULT_BYTES
    if rival and rival.size:  # a much smaller controller is what makes this one worth having
        budget = int(np.clip(rival.size.bytes // _RIVAL_SHRINKAGE, LARGE_BYTES, DEFAULT_BYTES))
    progress.say("block: refining for cost")
    cost_model = CostModel(game, *trials.starts)
    visits = cost_model.refine()
    progress.say("block: merging the cells into a tree")
    proof = Merger(game, cost_model, visits).fit(
        max_bytes or budget, lambda tree: flash_bytes(design, block_table_bytes(tree), False)
    )
    size = flash_bytes(design, block_table_bytes(proof.tree), False)
    if max_bytes and size > max_bytes:
        raise NoSolutionError(
            f"no proven block controller fits in {max_bytes} bytes; the least is {size} bytes, "
            "code included, so allow at least that"
        )
    progress.say("block: checking")
    checked = _check_and_measure(design, evaluator, proof, size, max_bytes)
    figures = checked.figures
    if rival and not _improves_on(figures, rival):
        raise NoSolutionError(
            f"it proves {figures.coverage:.1%} at {figures.cost_ratio or 1:.2f} times the cost in "
            f"{size:,} bytes, which does not improve on the tree"
        )
    return checked


def _check_and_measure(
    design: Design, evaluator: Evaluator, proof: BlockProof, size: int, max_bytes: int | None
) -> CheckedBlocks:
    """Hand the proof to the checker. If it is rejected, keep the tree but drop all its claims."""
    check = check_blocks(design, proof)
    rejected = None
    if not check.valid:
        rejected = check.message
        proof = replace(proof, tree=replace(proof.tree, claim=np.zeros_like(proof.tree.claim)))
        check = check_blocks(design, proof)
    figures = ProofFigures(
        **asdict(_measure(design, evaluator, proof)),
        basin=0.0,
        feasible_cells=0,
        changed_cells=0,
        extended_cells=0,
        **proven_figures(check),
        rejected=rejected,
        size=TreeSize(len(proof.tree.axis), proof.tree.depth, size, max_bytes),
        length=proof.tree.schedule.length,
    )
    return CheckedBlocks(proof, figures)


def _improves_on(blocks: ProofFigures, tree: ProofFigures) -> bool:
    """Whether it performs better, or is smaller and still good enough to get no warning."""
    if blocks.performance.loss < tree.performance.loss:
        return True
    smaller = bool(blocks.size and tree.size and blocks.size.bytes < tree.size.bytes)
    return smaller and blocks.coverage >= LOW_COVERAGE and (blocks.cost_ratio or 1) <= HIGH_COST


class _Trials:
    """Solves games with several block lengths and cell sizes, within one budget of work."""

    def __init__(self, design: Design, evaluator: Evaluator, jobs: int, progress: Progress) -> None:
        self._design = design
        self._evaluator = evaluator
        self._jobs = jobs
        self._say = progress.say
        self._solver = evaluator.solver
        rng = np.random.default_rng(2)
        model = self._solver.model
        low, high = readable_box(design)
        n = len(design.problem.lower)
        if not (low < high).all():
            raise NoSolutionError(
                "the errors of [hardware] leave no room within the constraints; tighten them"
            )
        most_bits = min(MOST_BITS, _INDEX_BITS // n)
        bits = np.clip(np.log2(np.maximum(cell_limits(design), 1)).astype(int), 0, most_bits)
        self._grid = Grid(low, high, tuple((2**bits).tolist()))
        self.starts = x, phase = draw_feasible(self._solver, _SAMPLES, rng)
        costs = self._solver.solve(*draw_states(model, _SAMPLES, rng))[0]
        self._feasible_share = max(np.isfinite(costs).mean(), _LEAST_FEASIBLE_SHARE)
        self._levels = np.maximum(
            quadratic(model.P[phase], x - model.cycle[phase]),
            _LEAST_LEVEL * quadratic(model.P[0], high - low),
        )
        self._pool = SequencePool(design, self._solver, x, max(self._lengths()), rng)
        self._game = cache(self._new_game)
        self._work = 0.0
        self._most_work = _WORK

    def best_game(self) -> Game:
        """Try finer and finer cells. If none will do, lower the ceiling to prove a smaller set."""
        share, best = self._refine_cells(_USELESS_COVERAGE)
        for level in np.median(self._levels) * _LOWER_CEILINGS:
            if not share:
                share, best = self._play(self._longest_length(), _FINEST_CELLS[1], level, 0.0)
        return best if share else best.restarted(1.0, 1.0, 0, lost=True)

    def game_to_rival(self, tree: Performance) -> Game:
        """The best game within less work, if it has a chance of improving on this tree."""
        ideal = min(self._ideal_ratios.values())
        if Performance(1.0, ideal).loss >= tree.loss and ideal > HIGH_COST:
            raise NoSolutionError(
                "this plant moves too far in a block: even without cells, one would cost "
                f"{ideal:.2f} times as much as exact MPC"
            )
        self._most_work = min(_WORK, _RIVAL_WORK)
        needed = min(tree.coverage, LOW_COVERAGE)
        share, best = self._refine_cells(max(needed - _RIVAL_MARGIN, _USELESS_COVERAGE))
        if not share:
            raise NoSolutionError(f"a short search proved well under {needed:.0%}")
        return best

    def _refine_cells(self, least: float) -> tuple[float, Game]:
        """The best coverage among finer and finer cells, and its game; 0 unless above ``least``."""
        longest = self._longest_length()
        ceilings = self._levels.max() * np.array(_HEADROOMS)
        length = min([longest, *(k for k in self._lengths() if k >= _FIRST_LENGTH)])
        share = 0.0
        best = self._game(length).restarted(1.0, 1.0, 0, lost=True)
        # A reading's error does not shrink with the cells, but it counts for less in a longer
        # block. So with such errors the longer blocks are tried too.
        most = length if self._design.problem.hardware.exact else longest
        lengths = [samples for samples in self._lengths() if length <= samples <= most]
        for samples, ceiling in product(lengths, ceilings):
            if share < _FAIR_COVERAGE:
                found = self._play(samples, _FINEST_CELLS[0], ceiling, max(share, least))
                share, best = found if found[0] else (share, best)
        ceiling = best.constants.ceiling if share else ceilings[0]
        # If coarse cells proved little, the plant is slow, and needs the longest block.
        length = best.schedule.length if share >= _FAIR_COVERAGE else longest
        for cells in _FINEST_CELLS[1:]:
            enough = _GOOD_COVERAGE if cells <= _FINEST_CELLS[2] else _FAIR_COVERAGE
            if share >= enough or self._work > self._most_work / 2:
                break
            found = self._play(length, cells, ceiling, max(share, least))
            if share and found[0] < share + _LEAST_GAIN:
                break
            share, best = max(found, (share, best), key=lambda pair: pair[0])
        return share, best

    def _lengths(self) -> list[int]:
        """The lengths to try: about 4, 8, 16 and so on, up to the plant's slowest time constant.

        Each is a whole number of periods, unless the period is too long for one block.
        """
        p = self._design.problem.period
        if p > MOST_OFFSETS:
            lengths = [4, 8, 16, MOST_OFFSETS]
        else:
            fewest = 2 if p <= _TWO_PERIODS_UP_TO else 1
            periods = np.round(2 ** np.arange(2, 8) / p).astype(int)
            lengths = np.unique(p * np.clip(periods, fewest, MOST_LENGTH // p)).tolist()
        slowest = -p / math.log(max(self._design.cycle.radius, 1e-9))
        return [length for length in lengths if length <= max(slowest, lengths[0])]

    def _new_game(self, length: int) -> Game:
        schedule = Schedule(self._design.problem.period, length)
        sequences = self._pool.choose(schedule)
        return Game(self._design, self._solver, self._grid, schedule, sequences, self._jobs)

    @cached_property
    def _ideal_ratios(self) -> dict[int, float]:
        """The cost ratio that each length would have without cells, until it gets much worse."""
        x, phase = self.starts
        exact = self._evaluator.exact_costs(x[:_COST_SAMPLES], phase[:_COST_SAMPLES])
        ratios = {}
        for length in self._lengths():
            ratios[length] = CostModel(self._game(length), *self.starts).ideal_ratio(exact)
            if ratios[length] > _HOPELESS_COST * min(ratios.values()):
                break
        return ratios

    def _longest_length(self) -> int:
        """The longest block that costs little more than the best.

        A longer block proves more with the same cells, but it runs for longer without feedback.
        """
        ratios = self._ideal_ratios
        tolerated = _LENGTH_TOLERANCE * min(ratios.values())
        return max(length for length, ratio in ratios.items() if ratio <= tolerated)

    def _play(self, length: int, cells: int, ceiling: float, least: float) -> tuple[float, Game]:
        """Solve one game, with larger and larger cores, and return its coverage and the game.

        The coverage is given as 0 if it fell to ``least``, or if the work ran out.
        """
        blank = self._game(length)
        depth = round(math.log2(cells / self._feasible_share / len(blank.schedule.starts) ** 0.5))
        for core in self._cores(blank, ceiling):
            game = blank.restarted(core, ceiling, depth)
            share = self._solve(game, least)
            result = f"{share:.1%} won" if share else "given up"
            self._say(f"block: {length} samples, {len(game.forest.cells):,} cells: {result}")
            if share or not game.safe:
                break
        return share, game

    def _solve(self, game: Game, least: float) -> float:
        starts = game.to_cell_units(*self.starts)
        work_at_start = self._work
        work_per_search = _SEARCH_WORK + game.moves.limits.shape[1] / _LIMITS_PER_WORK

        def should_continue() -> bool:
            share = game.won(*starts).mean()
            before = self._work
            self._work = work_at_start + work_per_search * game.searches
            if self._work // _WORK_PER_NOTICE > before // _WORK_PER_NOTICE:
                self._say(f"block: {len(game.forest.cells):,} cells so far, {share:.1%} still open")
            return bool(share > least and (self._work < self._most_work or not least))

        return game.solve(should_continue) * float(game.won(*starts).mean())

    def _cores(self, game: Game, ceiling: float) -> Iterator[float]:
        """The levels of V to try for the core, smallest first.

        The cycle's modes keep V below the level ``sure`` whatever the disturbance. With a
        disturbance other modes may do better, so smaller cores are tried first.
        """
        moves = game.moves
        radius = moves.radius[np.arange(len(moves.own)), moves.own].max()
        sure = 2 * (radius / (1 - math.sqrt(moves.contraction.max()))) ** 2
        smallest = max(_LEAST_LEVEL * ceiling, 4 * radius**2)
        largest = _LARGEST_CORE * ceiling
        for core in np.unique(np.clip(sure * _CORE_SHARES, smallest, largest)):
            if disturbance_of(self._design.problem).any() or core >= sure:
                yield float(core)
        if sure > largest:
            yield _FALLBACK_CORE * ceiling


def _measure(design: Design, evaluator: Evaluator, proof: BlockProof) -> Performance:
    """The coverage and the cost. As for a grid, the runs have noise but no delay."""
    hardware, model = design.problem.hardware, evaluator.solver.model
    ideal = without_dead_time(design.problem).replace(hardware=Hardware())
    law = BlockLaw(replace(design, problem=ideal), proof.tree)

    def certified(x: Floats, phase: Ints) -> np.ndarray:
        return law.first_answers(x, phase)[1] == Status.CERTIFIED

    def costs(start: Floats, first_phase: Ints) -> Floats:
        total = np.zeros(len(start))
        rng = np.random.default_rng(0)
        bounds = np.array([hardware.measurement_error, disturbance_of(design.problem)])[:, None]
        # The start itself is read exactly, so that it is CERTIFIED.
        errors = (
            rng.choice((-1.0, 1.0), (2, *start.shape)) * bool(k) * bounds
            for k in range(default_steps(design))
        )
        loop = SelfStartingLoop(law, first_phase)
        bench = Bench(ideal, None, 0)
        for x, phase, tick, _ in close_loop(loop, bench, start, errors):
            value = quadratic(model.P[phase], x - model.cycle[phase])
            if not bounds[1].any() and value.sum() <= RUN_TAIL * total.sum():
                return total + value
            total += stage_cost(model, x, phase, tick.acting)
        return total

    return evaluator.measure_by(certified, costs)
