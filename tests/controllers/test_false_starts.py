"""Each condition of the start test, with a start that only it refuses.

The toys are those of tests/support/toys.py, and their simulation shares no code with the test.
"""

from dataclasses import dataclass

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.block.law import BlockLaw
from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.loop import Loop
from lcmpc_explicit.controllers.nominal.counts import make_counts
from lcmpc_explicit.controllers.nominal.law import NominalLaw
from lcmpc_explicit.controllers.nominal.start import HALF, _whole_rows, start_test
from lcmpc_explicit.geometry.grid import Grid
from tests.block.test_false_blocks import Blocks, entry, home
from tests.support.toys import DECAY, HOME, FalseClaimError, Toy, at_least, bump, extremes

PLANE = {"lower": [-4.5, -1], "upper": [4.5, 1], "continuous": True}


@dataclass
class Sure(NominalLaw):
    """A law that certifies every prediction, so that only the start test can refuse."""

    toy: Toy

    def __post_init__(self):
        self.design = self.toy.design
        self.grid = Grid(self.toy.lower, self.toy.upper, (1,) * self.toy.n)
        self.kind = "sure"

    def decide(self, x, phase, memory):
        return np.zeros(len(x), int), np.zeros(len(x), np.int8)

    def passes(self, y, held):
        """Whether the test lets this reading start: in floats, in counts, and in a MAT file."""
        counts, applied = make_counts(self), np.array([held])
        q = np.round((y - counts.offset) / counts.gain).astype(int)
        tick = Loop(self, self.design.problem, np.zeros(1, int), applied).tick(y[None])
        rows = start_test(self.design.problem).inequalities()
        return [
            tick.status[0] == lc.Status.CERTIFIED,
            counts.start.passes(q[None], applied)[0],
            (rows[held % len(rows)] @ np.append(y, 1) <= 0).all(),
        ]


def refuses(toy, bad, good, held=0, phase=0):
    """From ``bad`` a limit is broken, and no reading of it may start. All of ``good``'s may."""
    law = Sure(toy)

    def answers(x):
        readings = (y for error in extremes(toy.error) for y in toy.reads(np.array(x) + error))
        return [law.passes(y, held) for y in readings]

    paths = np.array(toy.paths(np.array(bad), phase, held))
    assert toy.passes_by(paths if toy.between_samples else paths[:, 0]) > 0
    if np.any(answers(bad)):
        raise FalseClaimError(f"a start at {bad} under mode {held} is CERTIFIED")
    assert np.all(answers(good))


def test_a_start_above_the_box():
    refuses(Toy([HOME, HOME], delay=1, error=0.2), [4.51], [4.05])


def test_a_start_below_the_box():
    refuses(Toy([HOME, HOME], delay=1, error=0.2), [-4.51], [-4.05])


def test_a_start_truncated_into_the_box():
    refuses(Toy([HOME, HOME], delay=1, adc=(0.5, -7.8, 5)), [4.69], [3.4])


def test_a_start_truncated_by_the_ideal_adc():
    law = Sure(Toy([HOME, HOME], delay=1))
    counts = make_counts(law)
    read = counts.top[None] - 1  # a state just below the count above it is truncated to this
    upper = start_test(law.design.problem).upper
    at_least(4.5 - upper[0], counts.gain[0], "the room for a count")
    assert not counts.start.passes(read, np.zeros(1, int))[0]


def test_a_start_past_a_further_constraint():
    refuses(Toy([HOME, HOME], delay=1, limit=2, error=0.2), [2.01], [1.55])


def test_a_sample_in_force_that_passes_a_limit_and_returns():
    toy = Toy([DECAY, bump(80)], delay=1, between_samples=True, **PLANE)
    refuses(toy, [0, 0.95], [0, 0.1], held=1)
    assert all(Sure(toy).passes(np.array([0, 0.95]), 0))


def test_a_peak_between_the_knots():
    """The state turns by two radians in a sample, so its peak can fall at any instant."""
    toy = Toy([DECAY, ([[0, 9], [-4 / 9, 0]], [0, 0])], delay=1, between_samples=True, **PLANE)
    x = np.random.default_rng(0).uniform(toy.lower, toy.upper, (20_000, 2))
    x = x[start_test(toy.design.problem).passes(x, np.ones(len(x), int))]
    assert len(x) > 5000
    paths = np.column_stack([x, np.ones(len(x))]) @ toy.flows[0, 1].mT
    at_least(0, toy.passes_by(paths), "an excess")


def test_a_sample_in_force_at_a_later_phase_of_a_source():
    toy = Toy([(-6, 0), (0, [0, 2])], delay=1, period=2, continuous=True, between_samples=True)
    refuses(toy, [2.6], [2.4], held=1, phase=1)


def test_whole_rows_allow_for_their_rounding():
    rng = np.random.default_rng(0)
    slopes, z = rng.normal(size=(1, 20_000, 6)), rng.uniform(-1, 1, (20_000, 6))
    rows = _whole_rows(slopes, 1e-9 - (slopes * z).sum(axis=2))[0]  # z just fails each
    place = np.trunc(HALF * z - 0.999 * np.sign(slopes[0]))
    if ((rows[:, :-1] * place).sum(axis=1) + rows[:, -1] * HALF <= 0).any():
        raise FalseClaimError("a place meets a row that its reading does not")


def test_a_row_that_is_not_finite_is_never_met():
    rows = _whole_rows(np.array([[[1.0], [np.nan], [1.0]]]), np.array([[np.nan, 0, np.inf]]))[0]
    if not (rows[:, -1] > np.abs(rows[:, 0])).all():
        raise FalseClaimError("a bound that overflowed lets a start pass")


def test_only_a_certified_answer_spares_the_test():
    law, first = Sure(Toy([HOME, HOME], delay=1)), np.zeros(1, int)
    loop = Loop(law, law.design.problem, first, first)
    statuses = [loop.tick(np.array([[x]])).status[0] for x in (5.0, 5.0, 0.0, 4.5)]
    if lc.Status.CERTIFIED in statuses[:2]:
        raise FalseClaimError("a start outside the box is CERTIFIED")
    assert statuses[2:] == [lc.Status.CERTIFIED] * 2


def test_the_excess_covers_any_mode_in_force():
    """The proof holds only mode 0, which passes no limit. Mode 1 does, if it is in force."""
    toy = Toy([DECAY, bump(80)], delay=1, **PLANE)
    rank = np.full((9, 3), -1)
    rank[4, 1] = 0
    grid = Grid(toy.lower, toy.upper, rank.shape)
    proof = Proof(grid, np.zeros((1, 27), int), rank.reshape(1, -1), 1.0, 0.01, 0.0)
    verdict, start = check_proof(toy.design, proof, jobs=1), np.array([0, 0.99])
    (path,) = toy.paths(start, 0, 1)
    assert verdict.valid and all(Sure(toy).passes(start, 1))
    assert (np.abs(path[-1]) < grid.width / 2).all() and toy.passes_by(path) > 0.3
    at_least(verdict.excess["x <= 4.5"], toy.passes_by(path), "an excess")


def second_answer(first, mode, second, applied=None):
    """Two steps of a block that is proven only from -3, where it adds 2 twice. The limit is 4.5."""
    toy = Toy([HOME, (1, 2), (1, 0), (1, 6), (1, -8)], lower=-5, delay=1)
    blocks = Blocks(toy, home(0) | {-3: entry("110")}, length=3)
    assert blocks.check().valid
    controller = lc.Controller(BlockLaw(toy.design, blocks.tree))
    controller.reset([first], phase=0, mode=mode)
    assert controller.step([first])[0] == 1
    controller.mode = applied or controller.mode
    if controller.step([second]) == (1, lc.Status.CERTIFIED):
        raise FalseClaimError("the mode in force takes the state to 3, and the answer then to 5")


def test_a_block_that_began_before_its_start_test_passed():
    second_answer(5, 4, 1)
    second_answer(5, 4, -3, applied=3)


def test_a_block_whose_answer_was_not_applied():
    second_answer(-3, 2, -3, applied=3)
