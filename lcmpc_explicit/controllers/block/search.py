"""Build a block controller: choose its length and its finest cells by trial, and have it checked.

No step reads the clock, so the result does not depend on the machine's speed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.flash import flash_bytes
from lcmpc_explicit.controllers.block.checker import check_blocks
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
from lcmpc_explicit.controllers.block.repertoire import Repertoire
from lcmpc_explicit.controllers.block.steering import Steering
from lcmpc_explicit.controllers.block.stored import CheckedBlocks
from lcmpc_explicit.controllers.grid.costs import RUN_TAIL
from lcmpc_explicit.controllers.grid.diagnose import is_poor
from lcmpc_explicit.controllers.grid.evaluator import Evaluator
from lcmpc_explicit.controllers.grid.sizing import cell_limits
from lcmpc_explicit.controllers.law import Status, default_steps
from lcmpc_explicit.controllers.loop import SelfStartingLoop, close_loop
from lcmpc_explicit.controllers.nominal.figures import Performance, ProofFigures, TreeSize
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
_GOOD, _FAIR, _USELESS = 0.98, 0.96, 0.5  # shares of the feasible set that a game has won
_GAIN = 0.003  # of that share: finer cells that win less are the last to be tried
_NEARLY = 0.05  # of that share: a game that falls this far short of a rival is given up
_FINEST_CELLS = (2**12, 2**16, 2**19, 2**21, 2**23)  # that would fill the feasible set
_NOTICE = 20e6  # of work between two lines of progress
_WORK = 260e6  # of all trials; a unit takes one core about a microsecond
_RIVAL_WORK = 60e6  # the same where the grid's proof is good, so that a block is only an option
# The ceiling over the highest V in the feasible set. The first costs no coverage; the second fences
# off states from which noise could carry a loss inwards.
_HEADROOMS = (4, 1.2)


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
        budget = int(np.clip(rival.size.bytes // 4, LARGE_BYTES, DEFAULT_BYTES))
    progress.say("block: refining for cost")
    steering = Steering(game, *trials.starts)
    visits = steering.refine()
    progress.say("block: merging the cells into a tree")
    proof = Merger(game, steering, visits).fit(
        max_bytes or budget, lambda tree: flash_bytes(design, block_table_bytes(tree), False)
    )
    if (size := flash_bytes(design, block_table_bytes(proof.tree), False)) > (max_bytes or size):
        raise NoSolutionError(
            f"no proven block controller fits in {max_bytes} bytes; the least is {size} bytes, "
            "code included, so allow at least that"
        )
    progress.say("block: checking")
    check, rejected = check_blocks(design, proof), None
    if not check.valid:
        proof, rejected = (
            replace(proof, tree=replace(proof.tree, claim=0 * proof.tree.claim)),
            check.message,
        )
        check = check_blocks(design, proof)
    figures = ProofFigures(
        **asdict(_measure(design, evaluator, proof)),
        basin=0.0,
        feasible_cells=0,
        changed_cells=0,
        extended_cells=0,
        max_steps=check.max_steps or 0,
        distance=list(check.distance or ()),
        excess=check.excess,
        rejected=rejected,
        size=TreeSize(len(proof.tree.axis), proof.tree.depth, size, max_bytes),
        length=proof.tree.schedule.length,
    )
    if rival and not _improves_on(figures, rival):
        raise NoSolutionError(
            f"it proves {figures.coverage:.1%} at {figures.cost_ratio or 1:.2f} times the cost in "
            f"{size:,} bytes, which does not improve on the tree"
        )
    return CheckedBlocks(proof, figures)


def _improves_on(blocks: ProofFigures, tree: ProofFigures) -> bool:
    """Whether it performs better, or is smaller and still good enough to get no warning."""
    if blocks.performance.loss < tree.performance.loss:
        return True
    smaller = bool(blocks.size and tree.size and blocks.size.bytes < tree.size.bytes)
    return smaller and blocks.coverage >= LOW_COVERAGE and (blocks.cost_ratio or 1) <= HIGH_COST


class _Trials:
    def __init__(self, design: Design, evaluator: Evaluator, jobs: int, progress: Progress) -> None:
        self._design, self._evaluator, self._jobs, self._say = design, evaluator, jobs, progress.say
        self._solver, rng = evaluator.solver, np.random.default_rng(2)
        model, (low, high), n = self._solver.model, readable_box(design), len(design.problem.lower)
        if not (low < high).all():
            raise NoSolutionError(
                "the errors of [hardware] leave no room within the constraints; tighten them"
            )
        bits = np.clip(
            np.log2(np.maximum(cell_limits(design), 1)).astype(int), 0, min(MOST_BITS, 62 // n)
        )
        self._grid = Grid(low, high, tuple((2**bits).tolist()))
        self.starts = x, phase = draw_feasible(self._solver, 4000, rng)
        self._share = max(
            np.isfinite(self._solver.solve(*draw_states(model, 4000, rng))[0]).mean(), 1e-4
        )
        self._levels = np.maximum(
            quadratic(model.P[phase], x - model.cycle[phase]),
            1e-9 * quadratic(model.P[0], high - low),
        )
        self._repertoire = Repertoire(design, self._solver, x, max(self._lengths()), rng)
        self._game, self._work = cache(self._new_game), 0.0
        self._most_work = _WORK

    def best_game(self) -> Game:
        """Try finer and finer cells. Failing that, claim less: lower the ceiling."""
        share, best = self._refine_cells(_USELESS)
        for level in np.median(self._levels) * 8.0 ** -np.arange(5):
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
        share, best = self._refine_cells(max(needed - _NEARLY, _USELESS))
        if not share:
            raise NoSolutionError(f"a short search proved well under {needed:.0%}")
        return best

    def _refine_cells(self, least: float) -> tuple[float, Game]:
        """The largest share that ever finer cells win, and its game; 0 unless above ``least``."""
        longest, ceilings = self._longest_length(), self._levels.max() * np.array(_HEADROOMS)
        length = min(longest, min((k for k in self._lengths() if k >= 14), default=longest))
        share, best = 0.0, self._game(length).restarted(1.0, 1.0, 0, lost=True)
        # Finer cells cannot outweigh a reading's error, but a longer block can.
        most = length if self._design.problem.hardware.exact else longest
        lengths = [samples for samples in self._lengths() if length <= samples <= most]
        for samples, ceiling in product(lengths, ceilings):
            if share < _FAIR:
                found = self._play(samples, _FINEST_CELLS[0], ceiling, max(share, least))
                share, best = found if found[0] else (share, best)
        ceiling = best.rules.ceiling if share else ceilings[0]
        # A short block suits a plant that moves.
        length = best.schedule.length if share >= _FAIR else longest
        for cells in _FINEST_CELLS[1:]:
            enough = _GOOD if cells <= _FINEST_CELLS[2] else _FAIR
            if share >= enough or self._work > self._most_work / 2:
                break
            found = self._play(length, cells, ceiling, max(share, least))
            if share and found[0] < share + _GAIN:
                break
            share, best = max(found, (share, best), key=lambda pair: pair[0])
        return share, best

    def _lengths(self) -> list[int]:
        """About 4, 8, 16 and so on, in whole periods or parts of one, up to the time constant."""
        p, wanted = self._design.problem.period, 2 ** np.arange(2, 8)
        periods = np.clip(np.round(wanted / p).astype(int), min(2, 16 // p + 1), MOST_LENGTH // p)
        lengths = [4, 8, 16, MOST_OFFSETS] if p > MOST_OFFSETS else np.unique(p * periods).tolist()
        slowest = -p / math.log(max(self._design.cycle.radius, 1e-9))
        return [length for length in lengths if length <= max(slowest, lengths[0])]

    def _new_game(self, length: int) -> Game:
        schedule = Schedule(self._design.problem.period, length)
        return Game(
            self._design,
            self._solver,
            self._grid,
            schedule,
            self._repertoire.choose(schedule),
            self._jobs,
        )

    @cached_property
    def _ideal_ratios(self) -> dict[int, float]:
        """The cost ratio that each length would have without cells, until it gets much worse."""
        exact, ratios = self._evaluator.exact_costs(self.starts[0][:48], self.starts[1][:48]), {}
        for length in self._lengths():
            ratios[length] = Steering(self._game(length), *self.starts).ideal_ratio(exact)
            if ratios[length] > 1.5 * min(ratios.values()):
                break
        return ratios

    def _longest_length(self) -> int:
        """A longer block proves more from the same cells, until running blind costs too much."""
        ratios = self._ideal_ratios
        return max(
            length for length, ratio in ratios.items() if ratio <= 1.1 * min(ratios.values())
        )

    def _play(self, length: int, cells: int, ceiling: float, least: float) -> tuple[float, Game]:
        """A game and the share that it wins; 0 if that fell to ``least``, or the work ran out."""
        blank = self._game(length)
        depth = round(math.log2(cells / self._share / len(blank.schedule.starts) ** 0.5))
        for core in self._cores(blank, ceiling):
            game = blank.restarted(core, ceiling, depth)
            share = self._solve(game, least)
            result = f"{share:.1%} won" if share else "given up"
            self._say(f"block: {length} samples, {len(game.forest.cells):,} cells: {result}")
            if share or not game.safe:
                break
        return share, game

    def _solve(self, game: Game, least: float) -> float:
        starts, began, price = (
            game.measured(*self.starts),
            self._work,
            50 + game.moves.limits.shape[1] / 6,
        )

        def go_on() -> bool:
            share, before, self._work = (
                game.won(*starts).mean(),
                self._work,
                began + price * game.searches,
            )
            if self._work // _NOTICE > before // _NOTICE:
                self._say(f"block: {len(game.forest.cells):,} cells so far, {share:.1%} still open")
            return bool(share > least and (self._work < self._most_work or not least))

        return game.solve(go_on) * float(game.won(*starts).mean())

    def _cores(self, game: Game, ceiling: float) -> Iterator[float]:
        """Under a disturbance, up to the level that the cycle's own modes are sure to hold."""
        moves, least = game.moves, 1e-9 * ceiling
        radius = moves.radius[np.arange(len(moves.own)), moves.own].max()
        sure = 2 * (radius / (1 - math.sqrt(moves.contraction.max()))) ** 2
        for core in np.unique(
            np.clip([sure / 64, sure / 8, sure], max(least, 4 * radius**2), ceiling / 64)
        ):
            if self._design.problem.hardware.disturbance.any() or core >= sure:
                yield float(core)
        if sure > ceiling / 64:
            yield ceiling / 16


def _measure(design: Design, evaluator: Evaluator, proof: BlockProof) -> Performance:
    """The cost is found as `closed_loop_costs` finds it for a grid: with noise, and no delay."""
    hardware, model = design.problem.hardware, evaluator.solver.model
    ideal = design.problem.replace(hardware=Hardware())
    law = BlockLaw(replace(design, problem=ideal), proof.tree)

    def certified(x: Floats, phase: Ints) -> np.ndarray:
        return law.first_answers(x, phase)[1] == Status.CERTIFIED

    def costs(start: Floats, first_phase: Ints) -> Floats:
        total, rng = np.zeros(len(start)), np.random.default_rng(0)
        bounds = np.array([hardware.measurement_error, hardware.disturbance])[:, None]
        # The start itself is read exactly, so that it is CERTIFIED.
        errors = (
            rng.choice((-1.0, 1.0), (2, *start.shape)) * bool(k) * bounds
            for k in range(default_steps(design))
        )
        loop, bench = SelfStartingLoop(law, first_phase), Bench(ideal, None, 0)
        for x, phase, tick, _ in close_loop(loop, bench, start, errors):
            value = quadratic(model.P[phase], x - model.cycle[phase])
            if not hardware.disturbance.any() and value.sum() <= RUN_TAIL * total.sum():
                return total + value
            total += stage_cost(model, x, phase, tick.acting)
        return total

    return evaluator.measure_by(certified, costs)
