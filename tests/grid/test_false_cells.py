"""False proofs of Theorems 2, 4 and 7, each of which one check alone rejects.

`python -m scripts.mutants` switches that check off, and shows that the proof then passes. A test
that calls `rejects` has no run to show: its proof breaks a condition, but another margin, or the
wording of the claim, happens to keep the claim true.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.nominal.excess import excess_in_cells
from lcmpc_explicit.controllers.nominal.margins import level_factors, level_unit
from lcmpc_explicit.geometry.grid import Grid
from tests.support.toys import (
    DECAY,
    HOME,
    Toy,
    at_least,
    bump,
    by_phase,
    figures_hold,
    never_settles,
    refutes,
    rejects,
)

GOES_HOME = (0, 0)  # a cell with mode 0 and rank 0
AWAY = (1, 20)  # a cell with mode 1, and a rank high enough to lead to any cell of rank 0
PLANE = {"lower": [-4.5, -1], "upper": [4.5, 1], "continuous": True}
FLAT = PLANE | {"P": [1, 1e-4]}  # y, which has a single cell, hardly counts in V


@dataclass
class Cells:
    """A proof whose ``cells`` hold (mode, rank). The others are unproven, with the cycle's mode."""

    toy: Toy
    cells: dict | list
    gain: float = 1.0
    core: float = 0.01
    radius: float = 0.0  # the square root of the basin's level
    parts: int = 1  # into which each cell is split

    def entry(self, phase, centre):
        unproven = self.toy.cycle[phase], -1
        return by_phase(self.cells, self.toy.period)[phase].get(centre, unproven)

    def check(self):
        toy, edge = self.toy, np.array([4.5, 1])[: self.toy.n]
        table = np.array([[self.entry(j, k) for k in range(-4, 5)] for j in range(toy.period)])
        mode, rank = table.repeat(self.parts, axis=1).transpose(2, 0, 1)
        grid = Grid(-edge, edge, (9 * self.parts, 1)[: toy.n])
        proof = Proof(grid, mode, rank, self.gain, self.core, self.radius**2)
        return check_proof(toy.design, proof, jobs=1)

    def answers(self, y, phase, _):
        mode, rank = self.entry(phase, int(np.floor(y[0] + 0.5)))
        proven = rank >= 0 or (self.radius and self.toy.cost(y, phase) <= self.radius**2)
        inside = (np.abs(y) <= [4.5, 1][: len(y)]).all()
        return [(mode, ())] if inside and proven and mode < len(self.toy.A) else []


def home(*centres):
    return dict.fromkeys(centres, GOES_HOME)


# Theorem 2 (a): the cycle and the basin.


def test_a_negative_gain():
    proof = Cells(Toy([HOME, (0, 2)]), {2: (1, 0)}, gain=-10)
    never_settles(proof, "not a positive number", start=2)


def test_a_cost_that_is_no_norm():
    rejects(Cells(Toy([HOME, HOME], P=-1), home(0)), "not positive definite")


def test_an_unstable_cycle():
    proof = Cells(Toy([(-1.1, 0), HOME]), {}, radius=1)
    refutes(proof, "does not lower the terminal cost", "status", start=0.5)


def test_a_cycle_of_another_plant():
    never_settles(Cells(Toy([(0, 0.05), HOME]), home(0)), "not a cycle of this plant", start=0)


def test_a_core_within_rounding():
    proof = Cells(Toy([(0, 1e-9), HOME]), home(0), core=1e-20)
    never_settles(proof, "core is too small", start=0, distance=1e-10)


def test_a_false_source():
    rejects(Cells(Toy([HOME, HOME], source_fault="b is false"), home(0)), "b is false")


def test_a_core_within_the_error_in_b():
    rejects(Cells(Toy([HOME, HOME], source_error=0.6), home(0), core=0.3), "core is too small")


def test_conduction_that_the_error_in_b_ends():
    """Mode 1 forgets the state and ends 1e-9 short of the diode's limit, so its row is tiny."""
    toy = Toy([HOME, (0, 2 - 1e-9)], diode=2, source_error=2e-9)
    rejects(Cells(toy, {1: AWAY, 2: GOES_HOME, 0: GOES_HOME}), "[conduction]")


def test_a_basin_past_a_constraint():
    proof = Cells(Toy([(-0.9, 0), HOME], limit=1), {}, gain=10, radius=2)
    refutes(proof, "basin reaches past the constraints", "constraints", start=-1.9)


def test_a_basin_within_two_errors_of_a_constraint():
    proof = Cells(Toy([HOME, HOME], limit=2.3, error=0.2), {}, radius=2)
    rejects(proof, "basin reaches past the constraints")


def test_a_core_disturbed_out_of_the_basin():
    proof = Cells(Toy([(0.9, 0), HOME], disturbance=0.3), {}, core=4, radius=1)
    refutes(proof, "core leaves the basin", "status", start=0.99)


def test_a_core_read_outside_the_basin():
    proof = Cells(Toy([HOME, HOME], disturbance=0.5, error=0.2), {}, core=4, radius=0.6)
    refutes(proof, "core leaves the basin", "status", start=0)


def test_a_core_within_the_arithmetic_of_the_basin_test():
    """The test errs by 4.29 + 5.36 + 2.15 + 0.95 millionths, and 12.5 are left for that."""
    proof = Cells(Toy([HOME, HOME], disturbance=1 - 12.5e-6), {}, core=4, radius=1)
    rejects(proof, "core leaves the basin")


def test_the_basin_test_measures_the_cost_that_is_checked():
    """V is x² + y², but the lower triangle of this stored P would give a far longer ellipse."""
    design = Toy([DECAY, DECAY], **PLANE).design
    design = replace(design, P=np.array([[[1, 0.9], [-0.9, 1]]]))
    measured = np.linalg.norm(level_factors(design)[0] @ [1, 1]) * level_unit(design)
    at_least(measured, np.sqrt(2) - 1e-12, "a level")


# Theorem 2 (b): the core holds the cycle's mode.


def test_another_mode_in_the_core():
    proof = Cells(Toy([HOME, (0, 0.1)]), {0: (1, 0)}, core=0.3)
    never_settles(proof, "not with the cycle's mode", start=0)


def test_another_mode_in_the_core_of_a_basin():
    proof = Cells(Toy([HOME, (0, 3)], disturbance=0.01), {0: (1, -1)}, core=0.3, radius=0.4)
    refutes(proof, "not with the cycle's mode", "status", start=0)


def test_a_cell_without_a_mode():
    proof = Cells(Toy([HOME, (0, 3)]), {1: AWAY, 3: (9, 0)})
    refutes(proof, "holds no valid mode", "status", start=1)


# Theorem 2 (c): the constraints. The grid spans more than the box in the first three, as (d)
# would otherwise reject them too.


def test_an_image_past_a_constraint():
    proof = Cells(Toy([HOME, (0, 3.3)], upper=3.2), home(0, 3) | {1: AWAY})
    refutes(proof, "mode 1 can break the constraints", "constraints", start=1)


def test_an_image_disturbed_past_a_constraint():
    proof = Cells(Toy([HOME, (0, 3.1)], upper=3.2, disturbance=0.2), home(0, 3) | {1: AWAY})
    refutes(proof, "mode 1 can break the constraints", "constraints", start=1)


def test_a_misread_image_past_a_constraint():
    proof = Cells(Toy([HOME, (1, 1.6)], upper=3.2, error=0.15), home(0, 2, 3) | {1: AWAY})
    refutes(proof, "mode 1 can break the constraints", "constraints", start=1.64)


def test_a_cell_past_a_constraint():
    """Cell 2 ends at 2.5, and float32 adds 4.3 millionths."""
    rejects(Cells(Toy([HOME, HOME], limit=2.500002), home(0, 2)), "it reaches past the constraints")


def test_a_prediction_disturbed_past_a_constraint():
    proof = Cells(Toy([HOME, (0, 2.45)], limit=2.6, delay=1, disturbance=0.2), home(0, 2))
    refutes(proof, "it reaches past the constraints", "constraints", start=0, held=1)


def test_a_prediction_disturbed_out_of_the_box():
    proof = Cells(Toy([HOME, (0, 4.45)], delay=1, disturbance=0.2), home(0, 4))
    refutes(proof, "it reaches past the constraints", "constraints", start=0, held=1)


def test_a_prediction_that_triples_the_error():
    proof = Cells(Toy([HOME, (3, 0)], limit=2.7, delay=1, error=0.1), home(0, 2))
    refutes(proof, "it reaches past the constraints", "constraints", start=0.92, held=1)


def test_a_prediction_that_triples_a_count():
    """The converter truncates 0.919 to 0.82."""
    proof = Cells(Toy([HOME, (3, 0)], limit=2.7, delay=1, adc=(0.1, -6.38, 7)), home(0, 2))
    refutes(proof, "it reaches past the constraints", "constraints", start=0.919, held=1)


def test_a_prediction_rounded_to_a_count():
    """The integer entry predicts 2.49 for 2.53."""
    toy = Toy([HOME, (0, 2.53)], limit=2.62, delay=1, disturbance=0.1, adc=(0.1, -6.41, 7))
    refutes(Cells(toy, home(0, 2)), "it reaches past the constraints", "constraints", 0, held=1)


def test_a_prediction_within_its_arithmetic():
    """The ideal ADC's count adds 0.275 through A = 1000, and float32 adds 0.004 and 0.004."""
    proof = Cells(Toy([HOME, (1000, -2000)], limit=2.781, delay=1), home(0, 2))
    rejects(proof, "it reaches past the constraints")


def test_a_prediction_within_the_rounding_of_its_lookup():
    """e is the disturbance, 274.7 millionths for the ideal count, and 4.3 for float32."""
    proof = Cells(Toy([HOME, HOME], limit=2.600277, delay=1, disturbance=0.1), home(0, 2))
    rejects(proof, "it reaches past the constraints")


def test_a_first_lookup_of_a_measurement():
    proof = Cells(Toy([HOME, HOME], limit=2.6, delay=1, error=0.2), home(0, 2))
    rejects(proof, "it reaches past the constraints")


# Theorem 2 (d): the next reading is proven.


def test_an_unproven_successor():
    refutes(Cells(Toy([HOME, (0, 3)]), {1: AWAY}), "unproven cell", "status", start=1)


def test_an_unproven_successor_at_the_next_phase():
    proof = Cells(Toy([HOME, (0, 3)], period=2), [home(0), home(0, 3) | {1: AWAY}])
    refutes(proof, "unproven cell", "status", start=1, phase=1)


def test_an_unproven_successor_of_a_late_cell():
    """Cell 4 begins at the 65,537th part, beyond those that the checker takes at once."""
    proof = Cells(Toy([HOME, (0, 3)]), home(0) | {4: AWAY}, parts=2**13)
    refutes(proof, "unproven cell", "status", start=4)


def test_a_reading_off_the_table():
    proof = Cells(Toy([HOME, (0, -4.4)], error=0.2), home(-4, 0, 4) | {1: AWAY})
    refutes(proof, "can leave the table", "status", start=1)


def test_a_successor_after_two_misreadings():
    """1.69 is read in cell 1 and goes to 3.39, which is read in cell 4."""
    proof = Cells(Toy([HOME, (1, 1.7)], error=0.2), home(0, 2, 3) | {1: AWAY})
    refutes(proof, "unproven cell", "status", start=1.69)


def test_a_disturbed_successor():
    proof = Cells(Toy([HOME, (0, 3.4)], disturbance=0.2), home(0, 3) | {1: AWAY})
    refutes(proof, "unproven cell", "status", start=1)


def test_a_successor_truncated_by_a_count():
    """The converter truncates 2.7 to 2.49."""
    proof = Cells(Toy([HOME, (0, 2.7)], adc=(0.25, -8.01, 6)), home(0, 3) | {1: AWAY})
    refutes(proof, "unproven cell", "status", start=1)


def test_a_successor_rounded_to_float32():
    proof = Cells(Toy([HOME, (0, 3.5 - 1e-8)]), home(0, 3) | {1: AWAY})
    refutes(proof, "unproven cell", "status", start=1)


def test_an_image_read_outside_the_basin():
    proof = Cells(Toy([HOME, (0.52, 0)], error=0.2), {3: AWAY}, radius=2)
    refutes(proof, "unproven cell", "status", start=3.69)


# Theorem 2 (e): the ranks fall.


def test_a_cell_that_holds_the_state():
    proof = Cells(Toy([HOME, (0, 0.6)]), home(0) | {1: (1, 0)}, gain=10)
    never_settles(proof, "rank is too low", start=1)


def test_two_cells_that_swap_the_state():
    proof = Cells(Toy([HOME, (0, 3), (0, 2)]), {2: (1, 20), 3: (2, 20)})
    never_settles(proof, "rank is too low", start=2)


def test_a_cell_that_one_of_its_successors_holds():
    proof = Cells(Toy([HOME, (0, 2.5)], error=0.1), home(0, 3) | {2: AWAY})
    never_settles(proof, "rank is too low", start=2)


def test_a_cell_that_a_misreading_holds():
    proof = Cells(Toy([HOME, (0, 0.4)], error=0.15), home(0) | {1: (1, 0)}, gain=10)
    never_settles(proof, "rank is too low", start=1)


def test_a_cell_that_a_disturbance_holds():
    proof = Cells(Toy([HOME, (0, 0.3)], disturbance=0.3), home(0) | {1: (1, 0)}, gain=10)
    never_settles(proof, "rank is too low", start=1, distance=0.5)


def test_a_fixed_point_away_from_the_centre():
    """Mode 1 takes the centre of cell 1 to the cycle, and leaves 0.75 where it is."""
    proof = Cells(Toy([HOME, (-3, 3)]), home(-2, -1, 0, 2) | {1: (1, 0)})
    never_settles(proof, "rank is too low", start=0.75)


def test_a_ratio_that_only_a_cross_term_raises():
    """At the corner (0.5, -1), V is 0.25 and becomes 0.36; either state alone would give 0.09."""
    toy = Toy([(np.zeros((2, 2)), [0, 0]), ([[-0.6, -0.3], [0, 0]], [0.6, 0])], P=[1, 1e-6])
    rejects(Cells(toy, home(-1, 0) | {1: (1, 0)}, gain=10), "rank is too low")


def test_steps_that_cost_no_rank():
    """The proof would state one step, and the run takes three."""
    cells = home(0, 1) | {4: (1, 0), 2: (2, 0)}
    proof = Cells(Toy([HOME, (0, 2), (0, 0.9)]), cells, gain=0.01)
    never_settles(proof, "rank is too low", start=4, steps=1, distance=0.1)


def test_a_rise_in_cost_that_no_rank_pays_for():
    proof = Cells(Toy([HOME, (0, 4)]), home(0) | {2: (1, 2), 4: (0, 1)}, gain=10, core=0.3)
    rejects(proof, "rank is too low")


def test_a_slow_cell_that_only_touches_the_core():
    """The proof would state one step, and the run takes sixteen."""
    proof = Cells(Toy([(0.9, 0), HOME]), home(0), gain=0.1)
    never_settles(proof, "rank is too low", start=0.49, steps=1, distance=0.1)


# Theorem 2 (f): the basin keeps its states, and V falls there.


def test_a_fixed_point_in_the_basin():
    proof = Cells(Toy([HOME, (0, 0.6)]), {1: (1, -1)}, radius=3)
    never_settles(proof, "does not keep the state in the basin", start=1)


def test_a_basin_that_two_misreadings_leave():
    """2.19 is read as 1.99 and goes to 1.93, which is read as 2.13."""
    proof = Cells(Toy([(0.88, 0), HOME], error=0.2), {}, gain=10, radius=2)
    refutes(proof, "does not keep the state in the basin", "status", start=2.19)


# Theorem 2 (g): the rails.


def test_a_cell_on_the_upper_rail():
    proof = Cells(Toy([HOME, (0.1, 0)], adc=(0.1, -8.3, 7)), home(0, 1) | {4: AWAY})
    refutes(proof, "on a rail", "constraints", start=60)


def test_a_cell_on_the_lower_rail():
    proof = Cells(Toy([HOME, (0.1, 0)], adc=(0.1, -4.4, 7)), home(-1, 0) | {-4: AWAY})
    refutes(proof, "on a rail", "constraints", start=-60)


def test_a_cell_within_rounding_of_a_rail():
    rejects(Cells(Toy([HOME, HOME], adc=(0.1, -8.199998, 7)), home(0, 4)), "on a rail")


def test_a_prediction_that_is_then_read_on_a_rail():
    """3.45 is disturbed to 3.75, measured as 3.95, and rounded to the rail at 4.1."""
    toy = Toy([HOME, (0, 3.45)], delay=1, error=0.2, disturbance=0.3, adc=(0.5, -11.4, 5))
    refutes(Cells(toy, home(-1, 0, 1, 3)), "on a rail", "status", start=0, held=1)


def test_a_prediction_near_a_rail():
    """Cell 3 needs 0.8 for e, 0.2 + 0.75 for its reading, and twice 4.3 millionths for float32."""
    toy = Toy([HOME, HOME], delay=1, error=0.2, disturbance=0.3, adc=(0.5, -10.249994, 5))
    rejects(Cells(toy, home(-1, 0, 1, 3)), "on a rail")


def test_a_basin_near_a_rail():
    rejects(Cells(Toy([HOME, HOME], delay=1, adc=(0.6, -4.5, 4)), {}, radius=3), "on a rail")


# Theorem 2: the stated steps and distance. These proofs are true, and a run meets each figure.


def test_the_steps_count_the_ranks():
    cells = home(0) | {4: (1, 6), 2: (2, 4), 1: (0, 2)}
    figures_hold(Cells(Toy([HOME, (0, 2), (0, 0.9)]), cells, gain=0.01), start=4)


def test_the_steps_count_the_fall_of_the_cost():
    figures_hold(Cells(Toy([(0.9, 0), HOME]), home(0), gain=5), start=0.49)


def test_the_steps_count_the_basin():
    figures_hold(Cells(Toy([(0.9, 0), HOME]), {}, gain=5, radius=2), start=1.99)


def test_the_steps_count_the_delay():
    figures_hold(Cells(Toy([HOME, (0, 2)], delay=1), home(0, 2), gain=0.01), start=4, held=1)


def test_the_figures_of_a_disturbed_core():
    figures_hold(Cells(Toy([HOME, HOME], disturbance=0.1), {}, core=4, radius=1.4), start=1.3)


def test_the_distance_counts_a_step_out_of_the_core():
    toy = Toy([HOME, (2, 0)], disturbance=0.1)
    figures_hold(Cells(toy, home(-1, 1) | {0: (1, 0)}, core=0.2), start=0.49)


def test_the_distance_counts_a_detour():
    """The run drifts into cell 1 and goes on to 4.1; the trap's last cell ends at 4.125."""
    toy = Toy([HOME, (1.5, 0), (0, 4)], disturbance=0.1)
    verdict, _ = figures_hold(Cells(toy, home(-1, 4) | {0: (1, 0), 1: (2, 7)}, core=0.2), start=0)
    assert verdict.distance[0] == pytest.approx(4.125, abs=1e-4)


def test_the_trap_follows_the_phases():
    """The run rests at 0, or goes round 1.4 and 3.4 for ever."""
    toy = Toy([(0.5, 0), (0, 3.4), (0, 1.4)], disturbance=0.01, period=2)
    figures_hold(Cells(toy, [home(0) | {1: (1, 0)}, home(0) | {3: (2, 0)}], core=25), start=1)


def test_the_trap_halves_its_cells():
    """The state ends between -0.4 and 1.3, and the upper half of cell 1 holds the furthest."""
    toy = Toy([HOME, (0, 0.45)], disturbance=0.85)
    figures_hold(Cells(toy, {0: (1, 0), 1: (1, 0)}, core=4), start=0)


def test_the_trap_widens_its_cells_by_the_error():
    """The state reaches 3.1 and is read at 3.3, in a cell that ends at 3.5; e comes on top."""
    toy = Toy([HOME, (0, 3)], disturbance=0.1, error=0.2)
    verdict, _ = figures_hold(Cells(toy, home(3) | {0: (1, 0)}, core=0.2), start=0)
    at_least(verdict.distance[0], 3.7, "a distance")


def test_the_steps_count_the_cells_that_the_trap_drops():
    toy = Toy([HOME, (0, 1), (0, 2), (0, 3)], disturbance=0.01)
    cells = home(0, 1) | {2: (1, 0), 3: (2, 0), 4: (3, 0)}
    verdict, _ = figures_hold(Cells(toy, cells, core=25), start=4)
    assert verdict.distance[0] < 0.02


# Theorem 4 (h): between the samples.


def test_a_bump_past_a_constraint():
    proof = Cells(Toy([DECAY, bump(75)], between_samples=True, **FLAT), home(0) | {1: AWAY})
    refutes(proof, "between samples", "between", start=[1.4, 0.99])


def test_a_bump_from_the_basin():
    toy = Toy([bump(90), DECAY], P=[1, 16], between_samples=True, **PLANE)
    refutes(Cells(toy, {}, radius=3.9), "between samples", "between", start=[0, 0.97])


def test_the_excess_of_a_misread_cell():
    proof = Cells(Toy([DECAY, bump(75)], error=[0.2, 0], **FLAT), home(0) | {1: AWAY})
    verdict, runs = figures_hold(proof, start=[1.699, 1])
    assert verdict.excess["x <= 4.5"] == pytest.approx(runs.excess, abs=0.01)


def test_the_excess_of_a_misread_basin():
    toy = Toy([bump(90), DECAY], P=[1, 16], error=[0, 0.05], **PLANE)
    assert figures_hold(Cells(toy, {}, radius=3.5), start=[0, 0.924])[1].excess > 0.5


def test_the_excess_of_a_disturbed_cell():
    proof = Cells(Toy([DECAY, bump(75)], disturbance=[0.2, 0], **FLAT), home(0) | {1: AWAY})
    verdict, runs = figures_hold(proof, start=[1.499, 1])
    assert verdict.excess["x <= 4.5"] == pytest.approx(runs.excess, abs=0.01)


def test_the_excess_of_a_disturbance_that_turns_round():
    """From 3.7, x rises by 1 and by the disturbance to 4.9, and still ends at 4.5."""
    toy = Toy([(-1, 0), (0, 1)], disturbance=0.2, continuous=True)
    excess = excess_in_cells(toy.design, 0, 1, np.array([[3.7]]), np.zeros(1), np.array([np.inf]))
    at_least(excess[0, 0], 0.4 - 1e-9, "an excess")


# Theorem 7: mode 1 needs x <= diode.


def test_a_cell_outside_its_domain():
    proof = Cells(Toy([HOME, HOME], diode=1.2), home(0) | {1: AWAY})
    refutes(proof, "[conduction]", "conduction", start=1.4)


def test_a_misread_cell_outside_its_domain():
    proof = Cells(Toy([HOME, HOME], diode=1.6, error=0.2), home(0) | {1: AWAY})
    refutes(proof, "[conduction]", "conduction", start=1.65)


def test_a_misread_basin_outside_its_domain():
    proof = Cells(Toy([HOME, HOME], cycle=1, diode=2.1, error=0.2), {}, radius=2)
    refutes(proof, "[conduction]", "conduction", start=2.15)


def test_conduction_that_ends_with_the_sample():
    proof = Cells(Toy([HOME, (0, [0, 3])], diode=2, period=2), home(0, 3) | {1: AWAY})
    refutes(proof, "[conduction]", "conduction", start=1, phase=1)


def test_conduction_that_a_disturbance_ends():
    proof = Cells(Toy([HOME, (0, 1.9)], diode=2, disturbance=0.2), home(0, 2) | {1: AWAY})
    refutes(proof, "[conduction]", "conduction", start=1)


def test_conduction_that_ends_within_the_sample():
    proof = Cells(Toy([DECAY, bump(60)], diode=4, **FLAT), home(0) | {1: AWAY})
    refutes(proof, "[conduction]", "conduction", start=[1.4, 0.99])


def test_conduction_of_a_start_measured_into_the_box():
    proof = Cells(Toy([HOME, HOME], diode=4.6, error=0.2), home(0) | {4: AWAY})
    refutes(proof, "[conduction]", "conduction", start=4.65)


def test_conduction_of_a_start_truncated_into_the_box():
    proof = Cells(Toy([HOME, HOME], diode=4.6, adc=(0.25, -8.01, 6)), home(0) | {4: AWAY})
    refutes(proof, "[conduction]", "conduction", start=4.7)


def test_conduction_of_a_start_rounded_into_the_box():
    rejects(Cells(Toy([HOME, HOME], diode=4.500002), home(0) | {4: AWAY}), "[conduction]")


def test_conduction_of_the_mode_in_force():
    proof = Cells(Toy([HOME, (0.5, [0, 1])], diode=2.9, delay=1, period=2), home(0, 1))
    refutes(proof, "[conduction]", "conduction", start=2.95, held=1)


def test_conduction_of_the_mode_in_force_outside_the_box():
    proof = Cells(Toy([HOME, (0.5, 0)], diode=6, delay=1), home(0, 3))
    refutes(proof, "[conduction]", "conduction", start=6.4, held=1)


# Each of these is false only at a later phase, or in a later channel, constraint or condition.


def two_phases(*modes, **options):
    return Toy(list(modes), period=2, **options)


def test_a_cost_that_is_no_norm_at_the_second_phase():
    rejects(Cells(two_phases(HOME, HOME, weights=(1, -1)), home(0)), "not positive definite")


def test_a_cycle_that_does_not_close_at_the_second_phase():
    never_settles(Cells(two_phases((0, [0, 0.05]), HOME), home(0)), "not a cycle", start=0)


def test_a_cycle_that_is_slow_at_the_second_phase():
    toy = two_phases((0.1, 0), (0.9, 0), cycle=(0, 1))
    rejects(Cells(toy, [home(0), {0: (1, 0)}]), "rank is too low")


def test_a_core_disturbed_out_of_the_basin_from_the_second_phase():
    proof = Cells(two_phases(HOME, HOME, weights=(4, 1), disturbance=0.3), {}, core=4, radius=0.45)
    refutes(proof, "core leaves the basin", "status", start=0)


def test_a_core_within_the_error_in_b_of_the_second_phase():
    toy = two_phases(HOME, HOME, weights=(4, 1), source_error=0.3)
    rejects(Cells(toy, home(0), core=0.3), "core is too small")


def test_a_basin_past_a_constraint_at_the_second_phase():
    proof = Cells(two_phases(HOME, HOME, weights=(1, 0.25), limit=3), {}, radius=2)
    rejects(proof, "basin reaches past the constraints")


def test_a_core_read_outside_the_basin_at_the_second_phase():
    toy = two_phases(HOME, HOME, weights=(1, 4), error=0.2, disturbance=0.1)
    refutes(Cells(toy, {}, core=16, radius=0.5), "core leaves the basin", "status", start=0)


def test_the_first_phase_s_mode_in_the_core_of_the_second():
    proof = Cells(two_phases((0, [0, 0.1]), HOME, cycle=(0, 1)), home(0), core=0.3)
    never_settles(proof, "not with the cycle's mode", start=0)


def test_a_cell_that_only_the_second_phase_s_wider_core_touches():
    proof = Cells(two_phases(HOME, HOME, weights=(1, 0.01)), home(0) | {1: AWAY})
    rejects(proof, "not with the cycle's mode")


def test_another_mode_at_the_cycle_s_second_point():
    toy = two_phases((0, [2, 0]), HOME, points=(0, 2))
    rejects(Cells(toy, [home(0), {2: (1, 0)}]), "not with the cycle's mode")


def test_the_first_phase_s_mode_that_raises_the_cost_at_the_second():
    toy = two_phases((0, [0, 0.6]), HOME, cycle=(0, 1))
    rejects(Cells(toy, [home(0, 1), home(1) | {0: (1, 0)}], gain=10), "rank is too low")


def test_an_image_past_the_lower_limit_at_the_second_phase():
    proof = Cells(two_phases(HOME, (0, [-3, -3.3]), lower=-3.2), home(0, -3) | {1: AWAY})
    refutes(proof, "mode 1 can break the constraints", "constraints", start=1, phase=1)


def test_a_source_that_leads_to_an_unproven_cell_at_the_second_phase():
    proof = Cells(two_phases(HOME, (0, [0, 3])), home(0) | {1: AWAY})
    refutes(proof, "unproven cell", "status", start=1, phase=1)


def test_a_cell_on_a_rail_of_the_second_channel():
    rejects(Cells(Toy([DECAY, DECAY], adc=(0.1, [-6.4, -0.9], 7), **FLAT), home(0)), "on a rail")


def test_the_distance_counts_the_second_phase():
    toy = two_phases(HOME, (0, 2), weights=(1, 1 / 16), disturbance=0.1)
    figures_hold(Cells(toy, [{0: (1, 0)}, home(2)], core=1), start=0)


def test_a_bump_past_the_lower_limit():
    proof = Cells(Toy([DECAY, bump(75)], between_samples=True, **FLAT), home(0) | {-1: AWAY})
    refutes(proof, "between samples", "between", start=[-1.4, -0.99])


@pytest.mark.parametrize("first_source", [0, 2])
def test_the_excess_of_a_disturbance_that_turns_round_at_the_second_phase(first_source):
    toy = two_phases((-1, 0), (0, [first_source, 1]), disturbance=0.2, continuous=True)
    excess = excess_in_cells(toy.design, 1, 1, np.array([[3.7]]), np.zeros(1), np.array([np.inf]))
    at_least(excess[0, 0], 0.4 - 1e-9, "an excess")


def test_a_cell_outside_the_domain_of_a_second_condition():
    proof = Cells(Toy([HOME, HOME], diode=1.2, idle_diode=True), home(0) | {1: AWAY})
    refutes(proof, "[conduction]", "conduction", start=1.4)


def test_conduction_that_a_growing_state_ends():
    proof = Cells(Toy([HOME, (0.5, 1.6)], diode=2.2), home(0, 2) | {1: AWAY})
    refutes(proof, "[conduction]", "conduction", start=1.4)


def test_conduction_of_a_mode_in_force_with_a_source():
    proof = Cells(Toy([HOME, (0.5, -1)], diode=4, delay=1), home(0, 1))
    refutes(proof, "[conduction]", "conduction", start=4.2, held=1)


def test_an_unproven_successor_under_the_second_mode_s_gain():
    refutes(Cells(Toy([HOME, (1.5, 0)]), home(0) | {2: AWAY}), "unproven cell", "status", start=2)


def test_the_trap_holds_the_cells_of_the_second_phase():
    figures_hold(Cells(two_phases(HOME, HOME, disturbance=1.2), home(-1, 0, 1), core=4), start=0)
