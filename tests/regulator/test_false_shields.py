"""False proofs of Theorem 5, and of Theorem 7 for a family, each of which one check alone rejects.

Cells are 0.1 wide, so a reading is one cell from its state unless the hardware is poor. As in
test_false_cells.py, a test that calls `rejects` has no run that breaks the claim.
"""

from dataclasses import dataclass

import numpy as np
import pytest

from lcmpc_explicit.bounds.enclosure import HeldEnclosure
from lcmpc_explicit.bounds.jumps import JumpEnclosure
from lcmpc_explicit.controllers.regulator.shield.checker import check_shield
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.geometry.grid import Grid
from tests.support.toy_families import RING, ToyFamily
from tests.support.toys import DECAY, HOME, bump, figures_hold, refutes, rejects

WIDE = (-6, 6)  # holds every reading of a state within ±5


@dataclass
class Sets:
    """A shield whose sets are intervals of x; None is empty. In y it starts within ±4.

    With a delay, each of the three may be a list with an entry for each mode in force.
    """

    toy: ToyFamily
    allowed: object = (WIDE, None)  # for each mode
    kept: object = (-5, 5)
    start: object = (-4, 4)
    kept_y: tuple = (-5, 5)
    allowed_y: tuple = WIDE
    cells: int = 200
    axis: int = 0  # if it is 1, the lines run along y, and x goes from one line to the next
    readings: int = 0  # the reading grid's cells along x, if they are fewer
    cuts: tuple = ()

    def of(self, name, held):
        sets = getattr(self, name)
        return sets[held] if isinstance(sets, list) else sets

    def runs(self, grid, x, y):
        """The run on each line of the grid that lies within both intervals."""
        spans = (np.array([x or (0, 0), y][: self.toy.n]) - grid.lower[0]) / grid.width[:, None]
        spans = (spans.round().astype(int) - [0, 1]).tolist()
        along = spans.pop(self.axis) if x else [1, 0]
        if self.toy.n == 1:
            return np.array([along])
        line = np.arange(grid.cells[1 - self.axis])
        (first, last) = spans[0]
        return np.where(((first <= line) & (line <= last))[:, None], along, [1, 0])

    def check(self):
        return check_shield(self.toy.problem, self.shield())

    def shield(self):
        toy = self.toy
        problem = self.toy.problem
        grid, readings = (
            Grid(problem.lower, problem.upper, (count, 200)[: toy.n])
            for count in (self.cells, self.readings or self.cells)
        )
        held = range(len(toy.modes) if toy.delay else 1)
        kept = np.stack([self.runs(grid, self.of("kept", a), self.kept_y) for a in held], 1)
        start = np.stack([self.runs(readings, self.of("start", a), (-4, 4)) for a in held], 1)
        allowed = [
            [self.runs(readings, x, self.allowed_y) for x in self.of("allowed", a)] for a in held
        ]
        allowed = np.moveaxis(allowed, 2, 0)
        return Shield(grid, readings, self.axis, {"p": self.cuts}, toy.jumps, kept, start, allowed)

    def answers(self, reading, phase, memory):
        """Every allowed mode. ``memory`` is None at a run's start."""
        y, held = reading

        def within(x, side):
            return x and x[0] <= y[0] < x[1] and ((side[0] < y[1:]) & (y[1:] < side[1])).all()

        may_answer = memory is not None or within(self.of("start", held), (-4, 4))
        if np.abs(y).max() > 10 or not may_answer:
            return []
        allowed = enumerate(self.of("allowed", held))
        return [(u, ()) for u, x in allowed if within(x, self.allowed_y)]


def across(modes, **options):
    """The same family with a second state, which goes to 0."""
    return ToyFamily([([[a, 0], [0, 0]], [b, 0]) for a, b in modes], **options)


# The form of the sets.


def test_an_index_beyond_16_bits():
    rejects(Sets(ToyFamily([HOME, HOME]), allowed=((-6, 7000), None)), "16 bits")


def test_grids_that_do_not_nest():
    rejects(Sets(across([HOME, HOME]), axis=1, readings=150), "do not nest")


# (a): the bounds. test_false_bounds.py holds the terms that they are made of.


def test_bounds_that_miss_a_plant(monkeypatch):
    highest = HeldEnclosure.highest
    monkeypatch.setattr(HeldEnclosure, "highest", lambda *given: highest(*given) - 0.5)
    proof = Sets(ToyFamily([("0.2*p", "2*p"), (0, "4.2 + p")], limit=5.01), (WIDE, (0, 1)))
    refutes(proof, "bounds miss the plant", "constraints", start=0.5)


def test_bounds_that_miss_a_jump(monkeypatch):
    def held(enclosure, *given):
        return HeldEnclosure(enclosure.family, enclosure.cuts).highest(*given)

    monkeypatch.setattr(JumpEnclosure, "highest", held)
    proof = Sets(ToyFamily([RING, DECAY], continuous=True), ((-5.1, 5.1), None))
    rejects(proof, "which jumps to")


def test_a_shield_that_holds_only_without_jumps():
    ring = (RING[0], ["12*p", 0])
    verdict = Sets(ToyFamily([ring, DECAY], continuous=True, jumps=False)).check()
    assert verdict.valid and verdict.jumps_within_samples is False
    refutes(Sets(ToyFamily([ring, DECAY], continuous=True)), "leave", "status", start=[0, 3.9])


# (b): the kept cells keep the constraints.


def test_a_kept_cell_past_a_constraint():
    proof = Sets(ToyFamily([HOME, (0, 4.97)], limit=4.96), (WIDE, (0, 1)))
    refutes(proof, "reaches past the constraints", "constraints", start=0.5)


def test_a_kept_cell_past_a_constraint_with_another_mode_in_force():
    toy = ToyFamily([(0, 3), HOME], limit=2, delay=1)
    proof = Sets(toy, (None, WIDE), kept=[(-1, 1), (-5, 5)], start=[(-0.5, 0.5), None])
    refutes(proof, "reaches past the constraints", "constraints", start=0)


@pytest.mark.parametrize("jumps", [False, True])
def test_a_bump_past_a_constraint(jumps):
    toy = ToyFamily([bump(45), DECAY], continuous=True, between_samples=True, jumps=jumps)
    refutes(Sets(toy), "reaches past the constraints", "between", start=[3.9, 3.9])


def test_no_room_for_a_bump_at_the_low_end():
    toy = ToyFamily([(-1, 0), (-1, 0)], continuous=True, between_samples=True, jumps=False)
    rejects(Sets(toy, ((-10, 6), None), kept=(-9.5, 5)), "reaches past the constraints")


def test_the_excess_of_a_bump():
    toy = ToyFamily([DECAY, bump(100)], continuous=True)
    assert figures_hold(Sets(toy, (WIDE, WIDE)), start=[3.9, 3.9])[1].excess > 15


# (c): each reading of a kept state is in the box, is off the rails, and has a mode.


def test_a_kept_state_read_outside_the_box():
    proof = Sets(ToyFamily([HOME, (0, 9.85)], error=0.25), ((-6, 11), (0, 1)), kept=(-5, 9.9))
    refutes(proof, "read outside the box", "status", start=0.5)


def test_a_kept_state_read_on_the_lower_rail():
    toy = ToyFamily([HOME, HOME], adc=(0.25, -9.8, 7))
    rejects(Sets(toy, ((-10, 6), None), kept=(-9.3, 5)), "on a rail")


def test_a_kept_state_read_on_the_upper_rail():
    toy = ToyFamily([HOME, HOME], adc=(0.25, -21.95, 7))
    rejects(Sets(toy, ((-6, 10), None), kept=(-5, 9.3)), "on a rail")


def test_no_mode_above_the_kept_states():
    proof = Sets(ToyFamily([HOME, (0, 4.995)]), ((-6, 5), (0, 1)))
    refutes(proof, "has no mode", "status", start=0.5)


def test_no_mode_below_the_kept_states():
    proof = Sets(ToyFamily([HOME, (0, -4.995)]), ((-5, 6), (0, 1)))
    refutes(proof, "has no mode", "status", start=0.5)


def test_no_mode_between_two_runs():
    proof = Sets(ToyFamily([(0, 2.05), HOME]), ((-6, 2), (2.1, 6)))
    refutes(proof, "has no mode", "status", start=0)


def test_no_mode_on_a_neighbouring_line():
    proof = Sets(across([HOME, (0, 4.995)]), ((-6, 5), (0, 1)), axis=1, readings=100)
    refutes(proof, "has no mode", "status", start=[0.5, 0])


def test_no_mode_for_a_poor_measurement():
    proof = Sets(ToyFamily([HOME, (0, 4.99)], error=0.25), ((-6, 5.2), (0, 1)))
    refutes(proof, "has no mode", "status", start=0.5)


def test_no_mode_for_the_least_noise():
    proof = Sets(ToyFamily([HOME, (0, 4.999)]), ((-6, 5.005), (0, 1)), cells=4000)
    refutes(proof, "has no mode", "status", start=0.5)


def test_no_mode_for_a_truncated_count():
    """The converter truncates -4.99 to -5.23."""
    proof = Sets(ToyFamily([HOME, (0, -4.99)], adc=(0.25, -10.23, 7)), ((-5.2, 6), (0, 1)))
    refutes(proof, "has no mode", "status", start=0.5)


def test_no_mode_for_the_rounding_of_a_reading():
    """1.5 ideal counts, float32 and the lookup add 458, 10 and 610 millionths: just over a cell."""
    rejects(Sets(ToyFamily([HOME, HOME], error=0.098925), ((-6, 5.1), None)), "has no mode")


# (d): an allowed mode keeps the state.


def test_a_plant_that_leaves_upwards():
    proof = Sets(ToyFamily([HOME, (0, "4.1 + p")], limit=5.01), (WIDE, (0, 1)))
    refutes(proof, "leave the kept set", "constraints", start=0.5)


def test_a_disturbance_that_leaves():
    proof = Sets(ToyFamily([HOME, (0, 4.9)], limit=5.01, disturbance=0.2), (WIDE, (0, 1)))
    refutes(proof, "leave the kept set", "constraints", start=0.5)


def test_the_edge_of_a_cell_that_leaves():
    """A reading below 4 can be of 4.09, which goes to 5.03; the centre of its cell goes to 4.99."""
    proof = Sets(ToyFamily([HOME, (1, 0.94)], limit=5.01, error=0.095), (WIDE, (0, 4)))
    refutes(proof, "leave the kept set", "constraints", start=4.09)


def test_a_misread_state_that_leaves_downwards():
    proof = Sets(ToyFamily([HOME, (1, -0.94)], error=0.095), ((-5.1, 6), (-4, 0)))
    refutes(proof, "leave the kept set", "status", start=-4.09)


def test_a_misread_line_that_leaves():
    toy = across([HOME, (1, 0.94)], limit=5.01, error=0.095)
    proof = Sets(toy, (WIDE, (0, 4)), axis=1, readings=100)
    refutes(proof, "leave the kept set", "constraints", start=[4.09, 0])


def test_an_image_whose_last_lines_leave():
    toy = across([HOME, (0, 4.85)], limit=5.01, disturbance=[0.2, 0])
    refutes(Sets(toy, (WIDE, (0, 1)), axis=1), "leave the kept set", "constraints", [0.5, 0])


def test_a_mode_in_force_that_leaves():
    proof = Sets(ToyFamily([HOME, (0, 6)], limit=5.01, delay=1))
    refutes(proof, "leave the kept set", "constraints", start=0, held=1)


def test_a_state_that_is_kept_only_for_the_mode_in_force():
    """Mode 0 leads to -4, from where mode 1, once it is in force, goes to 5.6."""
    toy = ToyFamily([(0, -4), (-0.9, 2)], limit=5.01, delay=1)
    proof = Sets(toy, (WIDE, (2, 3)), kept=[(-5, 5), (0, 2.1)], start=[(-4, 4), None])
    refutes(proof, "leave the kept set", "constraints", start=2.5)


# (e): a start is surely kept.


def test_a_start_above_the_kept_states():
    proof = Sets(ToyFamily([(-0.99, 0), HOME], error=0.095), ((-5.1, 5.1), None), start=(-4, 5))
    refutes(proof, "where nothing is kept", "status", start=5.09)


def test_a_start_below_the_kept_states():
    proof = Sets(ToyFamily([(-0.99, 0), HOME], error=0.095, limit=5.01), start=(-5, 4))
    refutes(proof, "where nothing is kept", "constraints", start=-5.09)


def test_a_start_beside_the_kept_lines():
    proof = Sets(across([(-0.99, 0), HOME], error=0.095, limit=5.01), start=(-5, 4), axis=1)
    refutes(proof, "where nothing is kept", "constraints", start=[-5.09, 0])


def test_a_start_on_the_first_line():
    proof = Sets(across([HOME, HOME]), ((-10, 6), None), (-9.9, 5), (-10, -9.9), axis=1)
    rejects(proof, "may be outside")


# Theorem 7: mode 1 needs x <= diode, for every plant.


def test_a_mode_allowed_outside_its_domain():
    proof = Sets(ToyFamily([HOME, HOME], diode="3 + p"), (WIDE, (0, 2.2)), cuts=[0.5])
    refutes(proof, "[conduction]", "conduction", start=2.1)


def test_a_domain_that_is_curved_in_the_condition():
    proof = Sets(ToyFamily([HOME, HOME], diode="3 - p*p"), (WIDE, (0, 2.2)))
    refutes(proof, "[conduction]", "conduction", start=2.1)


def test_a_misread_state_outside_its_domain():
    proof = Sets(ToyFamily([HOME, HOME], diode="2.05", error=0.095), (WIDE, (0, 2)))
    refutes(proof, "[conduction]", "conduction", start=2.09)


def test_a_mode_in_force_outside_its_domain():
    proof = Sets(ToyFamily([HOME, HOME], diode="2", delay=1))
    refutes(proof, "[conduction]", "conduction", start=3, held=1)


def test_conduction_that_ends_with_the_sample():
    proof = Sets(ToyFamily([HOME, (0, "2 + p")], diode="2.5"), (WIDE, (0, 1)))
    refutes(proof, "[conduction]", "conduction", start=0.5)


def test_conduction_that_a_disturbance_ends():
    proof = Sets(ToyFamily([HOME, (0, 1.9)], diode="2", disturbance=0.2), (WIDE, (0, 1)))
    refutes(proof, "[conduction]", "conduction", start=0.5)


@pytest.mark.parametrize("jumps", [False, True])
def test_conduction_that_ends_within_the_sample(jumps):
    toy = ToyFamily([DECAY, bump(20)], diode="4", continuous=True, jumps=jumps)
    refutes(Sets(toy, (WIDE, (0, 1))), "[conduction]", "conduction", start=[0.9, 3.9])


def test_no_margin_for_conduction_at_the_start():
    """The margin is 10 / 8, and the sample starts at up to 3.1."""
    toy = ToyFamily([(-1, 0), (-1, 0)], diode="4", continuous=True, jumps=False)
    rejects(Sets(toy, (WIDE, (0, 3))), "[conduction]")


def test_no_margin_for_conduction_at_the_end():
    """The margin is 15 / 8, and the sample ends at up to 3.2."""
    toy = ToyFamily([(-1, 0), (-1, 5)], diode="4", continuous=True, jumps=False)
    rejects(Sets(toy, (WIDE, (-1, 0))), "[conduction]")


# Each of these is false only in a later mode, mode in force, state or condition.


def test_bounds_that_miss_the_second_state_of_the_second_mode(monkeypatch):
    def lowered(enclosure, mode, *given, highest=HeldEnclosure.highest):
        return highest(enclosure, mode, *given) - mode * np.array([0, 0.5, 0, 0])

    monkeypatch.setattr(HeldEnclosure, "highest", lowered)
    rejects(Sets(across([HOME, HOME])), "bounds miss the plant")


def test_a_second_state_read_outside_the_box():
    proof = Sets(across([HOME, HOME], error=[0, 0.25]), kept_y=(-5, 9.9), allowed_y=(-6, 10))
    rejects(proof, "read outside the box")


def test_no_mode_for_a_poor_second_channel():
    rejects(Sets(across([HOME, HOME], error=[0, 1.05])), "has no mode")


def test_no_mode_with_another_mode_in_force():
    proof = Sets(ToyFamily([HOME, (0, 4.995)], delay=1), [(WIDE, None), ((-6, 5), (0, 1))])
    refutes(proof, "has no mode", "status", start=0.5, held=1)


def test_a_mode_that_is_allowed_only_with_another_mode_in_force():
    sets = {"kept": [(-5, 5), (-1, 1)], "start": (-0.5, 0.5)}
    proof = Sets(ToyFamily([HOME, (0, 3)], delay=1), [(WIDE, None), ((-2, 2), (0, 1))], **sets)
    refutes(proof, "leave the kept set", "status", start=0.2, held=1)


@pytest.mark.parametrize(("kept", "x"), [((-1, 5), 3.9), ((-5, 1), -3.9)])
def test_a_state_that_leaves_from_the_wider_set_of_another_mode_in_force(kept, x):
    sets = {"kept": [(-2, 2), kept], "start": [None, (x - 0.1, x + 0.1)]}
    proof = Sets(ToyFamily([HOME, (0.9, 0)], delay=1), [((-3, 3), None), (WIDE, None)], **sets)
    refutes(proof, "leave the kept set", "status", start=x, held=1)


def test_the_top_of_a_run_that_leaves_downwards():
    proof = Sets(ToyFamily([HOME, (-1, -0.94)], error=0.095), ((-5.1, 6), (0, 4)))
    refutes(proof, "leave the kept set", "status", start=4.09)


def test_a_false_start_with_another_mode_in_force():
    toy = ToyFamily([HOME, (-0.99, 0)], error=0.095, delay=1)
    proof = Sets(toy, ((-5.1, 5.1), None), start=[None, (-4, 5)])
    refutes(proof, "where nothing is kept", "status", start=5.09, held=1)


def test_a_start_on_the_first_line_with_another_mode_in_force():
    toy, start = across([HOME, HOME], delay=1), [None, (-10, -9.9)]
    rejects(Sets(toy, ((-10, 6), None), (-9.9, 5), start, axis=1), "may be outside")


def test_a_second_condition_that_the_last_piece_breaks():
    toy = ToyFamily([HOME, HOME], diode="3 - p", idle_diode=True)
    refutes(Sets(toy, (WIDE, (0, 2.2)), cuts=[0.5]), "[conduction]", "conduction", start=2.1)


def test_a_state_outside_its_domain_that_only_the_second_mode_in_force_keeps():
    toy = ToyFamily([HOME, HOME], diode="2", delay=1)
    proof = Sets(toy, kept=[(-1, 1), (-5, 5)], start=[None, (-4, 4)])
    refutes(proof, "[conduction]", "conduction", start=3, held=1)


def test_no_margin_for_conduction_in_the_only_mode_that_bends():
    toy = ToyFamily([(-0.1, 0), (-1, 0)], diode="4", continuous=True, jumps=False)
    rejects(Sets(toy, ((2, 6), (-6, 3))), "[conduction]")


def test_only_the_widest_images_leave():
    toy = across([HOME, ("0.3*p", 3.9)], limit=5.01)
    refutes(Sets(toy, (WIDE, (0, 4)), axis=1), "leave the kept set", "constraints", [3.9, 0])
