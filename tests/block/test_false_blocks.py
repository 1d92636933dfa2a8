"""False proofs of Theorem 6, and of Theorem 7 for blocks, each of which one check alone rejects.

The tree's box runs from -4.5 to 3.5, so its eight cells are -4 to 3. As in test_false_cells.py,
a test that calls `rejects` breaks a condition but has no run that breaks the claim.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from lcmpc_explicit.controllers.block import checker
from lcmpc_explicit.controllers.block.checker import check_blocks
from lcmpc_explicit.controllers.block.proof import BlockProof, BlockTree, Schedule
from lcmpc_explicit.geometry.grid import Grid
from tests.support.toys import (
    DECAY,
    HOME,
    Toy,
    bump,
    by_phase,
    figures_hold,
    never_settles,
    refutes,
    rejects,
)


class Leaf(NamedTuple):
    """``modes`` has a digit for each sample, and is filled up with mode 0; None is no sequence."""

    modes: str | None = ""
    rank: int = 0
    keeps: bool = True
    starts: tuple = (0,)  # the offsets at which a run may start


NOTHING = Leaf(None, -1, False, ())


def entry(modes, offset=0):
    """A leaf in which a run may start, but to which none may return."""
    return Leaf(modes, -1, False, (offset,))


def passage(modes, rank=0):
    """A proven leaf in which no run may start."""
    return Leaf(modes, rank, True, ())


def home(*centres):
    return dict.fromkeys(centres, Leaf())


@dataclass
class Blocks:
    toy: Toy
    leaves: dict | list
    length: int = 1
    gain: float = 1.0
    core: float = 0.01
    ceiling: float = 100.0
    splits: list | None = None  # another partition than the tree's leaves
    rank: list | None = None

    def __post_init__(self):
        self.schedule = Schedule(self.toy.period, self.length)
        self.lower, self.upper = np.array([[-4.5, -1], [3.5, 1]])[:, : self.toy.n]
        roots = by_phase(self.leaves, len(self.schedule.starts))
        self.table = [[own.get(centre, NOTHING) for centre in range(-4, 4)] for own in roots]

    def sequence(self, leaf):
        return [int(digit) for digit in (leaf.modes or "").ljust(self.length, "0")]

    @property
    def tree(self):
        leaves, roots = [leaf for row in self.table for leaf in row], len(self.table)
        return BlockTree(
            Grid(self.lower, self.upper, (8, 1)[: self.toy.n]),
            self.schedule,
            sequences=np.array([self.sequence(leaf) for leaf in leaves]),
            sequence=np.array([-1 if one.modes is None else leaves.index(one) for one in leaves]),
            claim=np.array([one.keeps + sum(2 << o for o in one.starts) for one in leaves]),
            roots=np.arange(14 * roots, 15 * roots),
            axis=np.zeros(7 * roots, int),
            children=np.arange(14 * roots).reshape(-1, 2),
        )

    def check(self):
        leaves, roots = [leaf for row in self.table for leaf in row], len(self.table)
        splits = np.array(self.splits or [0] * 7 * roots + [-1] * 8 * roots)
        rank = np.array(self.rank or [leaf.rank for leaf in leaves])
        proof = BlockProof(self.tree, splits, rank, self.gain, self.core, self.ceiling)
        return check_blocks(self.toy.design, proof)

    def answers(self, y, phase, plan):
        """``plan`` holds the modes that are left of the block, and is None at a run's start."""
        if not ((self.lower <= y) & (y < self.upper)).all():
            return []
        if not plan:
            root, offset = self.schedule.root[phase], self.schedule.offset[phase]
            leaf = self.table[root][int(y[0] + 4.5)]
            if leaf.modes is None or not (offset in leaf.starts or (plan == () and leaf.keeps)):
                return []
            plan = tuple(self.sequence(leaf)[: self.schedule.lengths[root] - offset])
        return [(plan[0], plan[1:])]


# (a): the constants, the tree's box and the partition.


def test_a_negative_gain():
    proof = Blocks(Toy([HOME, (0, 2)]), {2: Leaf("1")}, gain=-10, ceiling=3)
    never_settles(proof, "not a positive number", start=2)


def test_a_cost_that_is_no_norm():
    rejects(Blocks(Toy([HOME, HOME], P=-1), home(0)), "not positive definite")


def test_a_box_on_the_lower_rail():
    proof = Blocks(Toy([HOME, (0.1, 0)], adc=(0.1, -4.4, 7)), home(-1, 0) | {-4: entry("1")})
    refutes(proof, "the tree's box", "constraints", start=-60)


def test_a_box_on_the_upper_rail():
    toy = Toy([HOME, (0.1, 0)], upper=3.5, adc=(0.1, -9.3, 7))
    refutes(Blocks(toy, home(0) | {3: entry("1")}), "the tree's box", "constraints", start=60)


def test_a_prediction_disturbed_out_of_the_box():
    proof = Blocks(Toy([HOME, (0, -4.45)], delay=1, disturbance=0.2), home(-4, 0), core=0.2)
    refutes(proof, "the tree's box", "constraints", start=0, held=1)


def test_a_box_with_no_room_for_a_bump():
    edge = np.array([20, 1.01])
    toy = Toy([DECAY, bump(340)], -edge, edge, continuous=True, between_samples=True)
    proof = Blocks(toy, home(-1, 0, 1) | {2: entry("1")}, core=1)
    refutes(proof, "the tree's box", "between", start=[2, 0.99])


def test_a_box_with_no_room_for_a_misread_start():
    """A sample rises by 19.2 over its chord, which leaves 4.8 for the box and the error."""
    toy = Toy([(-20, 0), (-20, 0)], -24, 24, error=0.4, continuous=True, between_samples=True)
    rejects(Blocks(toy, home(0)), "the tree's box")


def test_a_cell_over_two_leaves():
    leaves = home(0) | {1: Leaf("1")}
    proof = Blocks(Toy([HOME, (0, 6)]), leaves, splits=[0] * 3 + [-1] * 4, rank=[-1, -1, 0, -1])
    refutes(proof, "the tree splits it", "constraints", start=1)


def test_a_proven_cell_that_does_not_keep_the_status():
    proof = Blocks(Toy([HOME, (0, 2)]), home(0) | {-3: entry("1"), 2: Leaf("", 0, False, ())})
    refutes(proof, "does not keep the status", "status", start=-3)


def test_a_start_without_a_sequence():
    rejects(Blocks(Toy([HOME, HOME]), home(0) | {2: entry(None)}), "holds no sequence")


def test_a_partition_that_is_cut_short():
    rejects(Blocks(Toy([HOME, HOME]), home(0), splits=[0] * 7 + [-1] * 7), "is no tree")


def test_a_partition_with_boxes_that_no_root_reaches():
    rejects(Blocks(Toy([HOME, HOME]), home(0), splits=[-1, 0, -1], rank=[0, 0]), "is no tree")


def test_a_partition_finer_than_the_grid():
    proof = Blocks(Toy([HOME, HOME]), home(0), splits=[0] * 15 + [-1] * 16, rank=[-1] * 16)
    rejects(proof, "finer than the grid")


# (b): every sample of a block. Each of these blocks ends on the cycle.


def test_a_sample_past_a_constraint():
    leaves = home(0) | {-3: entry("02"), 1: passage("10")}
    proof = Blocks(Toy([HOME, (0, 2.3), (0, 1)], limit=2.2), leaves, length=2)
    refutes(proof, "can break the constraints", "constraints", start=-3)


def test_a_sample_disturbed_past_a_constraint():
    toy = Toy([HOME, (0, 2.1)], limit=2.2, disturbance=0.2)
    proof = Blocks(toy, home(0) | {1: Leaf("10")}, length=2, core=0.2)
    refutes(proof, "can break the constraints", "constraints", start=1)


def test_disturbances_that_add_up():
    toy = Toy([HOME, (0, 1.9), (1, 0)], limit=2.2, disturbance=0.2)
    proof = Blocks(toy, home(0) | {1: Leaf("120")}, length=3, core=0.2)
    refutes(proof, "can break the constraints", "constraints", start=1)


def test_a_misread_sample_past_a_constraint():
    toy = Toy([HOME, (1, 0.6)], limit=2.2, error=0.2)
    proof = Blocks(toy, home(0) | {1: Leaf("10")}, length=2)
    refutes(proof, "can break the constraints", "constraints", start=1.69)


def test_a_sample_read_above_the_box():
    proof = Blocks(Toy([HOME, (0, 3.4)], error=0.2), home(0) | {1: Leaf("10")}, length=2)
    refutes(proof, "can break the constraints", "status", start=1)


def test_a_sample_read_below_the_box():
    proof = Blocks(Toy([HOME, (0, -4.4)], error=0.2), home(0) | {1: Leaf("10")}, length=2)
    refutes(proof, "can break the constraints", "status", start=1)


def test_a_bump_past_a_constraint():
    box = {"lower": [-40, -3], "upper": [40, 3], "limit": 4}
    toy = Toy([DECAY, bump(60)], **box, P=[1, 1e-4], continuous=True, between_samples=True)
    proof = Blocks(toy, home(0) | {1: Leaf("1", 20)}, ceiling=1e12)
    refutes(proof, "its sequence can break the constraints", "between", start=[1.4, 0.99])


def test_a_sample_disturbed_out_of_its_domain():
    toy = Toy([HOME, HOME, (0, 1.9)], diode=2, disturbance=0.2)
    proof = Blocks(toy, home(0) | {1: Leaf("21")}, length=2, core=0.2)
    refutes(proof, "[conduction]", "conduction", start=1)


# (c): the cell of the next lookup, and its rank.


def test_an_unproven_successor():
    proof = Blocks(Toy([HOME, (0, 3)]), home(0) | {1: Leaf("1", 20)})
    refutes(proof, "unproven cell", "status", start=1)


def test_an_unproven_successor_at_the_next_root():
    proof = Blocks(Toy([HOME, (0, 3)], period=2), [home(0, 3) | {1: entry("1")}, home(0)])
    refutes(proof, "unproven cell", "status", start=1)


def test_a_successor_after_two_misreadings():
    """-1.31 is read in cell -2 and goes to 2.39, which is read in cell 3."""
    proof = Blocks(Toy([HOME, (1, 3.7)], error=0.2), home(0, 1, 2) | {-2: entry("1")})
    refutes(proof, "unproven cell", "status", start=-1.31)


def test_a_disturbed_successor():
    toy = Toy([HOME, (0, 2.4)], disturbance=0.2)
    refutes(Blocks(toy, home(0, 2) | {-2: entry("1")}, core=0.2), "unproven cell", "status", -2)


def test_a_successor_within_a_count_of_the_ideal_converter():
    toy = Toy([(-20, 0), (-20, 20 * 2.499)], -40, 40, continuous=True, between_samples=True)
    rejects(Blocks(toy, home(0, 2) | {-2: entry("1")}), "unproven cell")


def test_a_state_under_the_ceiling_read_above_it():
    toy = Toy([HOME, (0, 2.4)], error=0.2)
    refutes(Blocks(toy, home(0, 2) | {-2: entry("1")}, ceiling=6), "unproven cell", "status", -2)


def test_a_rise_in_cost_that_no_rank_pays_for():
    leaves = home(0) | {-3: entry("1"), 1: passage("2", 1)}
    proof = Blocks(Toy([HOME, (0, 1), (0, 3)]), leaves, ceiling=5)
    refutes(proof, "rank is too low", "status", start=-3)


def test_two_cells_that_swap_the_state():
    leaves = {2: Leaf("1", 3), 3: Leaf("2", 3)}
    proof = Blocks(Toy([HOME, (0, 3), (0, 2)]), leaves, ceiling=1000)
    never_settles(proof, "rank is too low", start=2)


def test_blocks_that_cost_no_rank():
    """The proof would state two steps, and the run takes three."""
    leaves = home(0, 1) | {-4: Leaf("1"), 2: Leaf("2")}
    proof = Blocks(Toy([HOME, (0, 2), (0, 0.9)]), leaves, gain=0.01)
    never_settles(proof, "rank is too low", start=-4, steps=2, distance=0.1)


def test_a_cell_that_a_misreading_holds():
    proof = Blocks(Toy([HOME, (0, 2.36)], error=0.15), home(0, 2) | {3: Leaf("1")}, gain=100)
    never_settles(proof, "rank is too low", start=3)


def test_a_cell_that_a_disturbance_holds():
    toy = Toy([HOME, (0, 0.3)], disturbance=0.3)
    proof = Blocks(toy, home(0) | {1: Leaf("1")}, gain=10, core=0.2)
    never_settles(proof, "rank is too low", start=1, distance=0.5)


def test_a_core_that_a_disturbance_leaves():
    """The proof would have V stay under 0.01, and it reaches 0.09."""
    proof = Blocks(Toy([HOME, HOME], disturbance=0.3), home(0))
    never_settles(proof, "rank is too low", start=0, distance=0.1)


def test_a_fixed_point_away_from_the_centre():
    proof = Blocks(Toy([HOME, (-3, 3)]), home(-2, -1, 0, 2) | {1: Leaf("1")})
    never_settles(proof, "rank is too low", start=0.75)


def test_a_ratio_that_only_a_cross_term_raises():
    """At the corner (0.5, -1), V is 0.25 and becomes 0.36; either state alone would give 0.09."""
    modes = [(np.zeros((2, 2)), [0, 0]), ([[-0.6, -0.3], [0, 0]], [0.6, 0])]
    proof = Blocks(Toy(modes, P=[1, 1e-6]), home(-1, 0) | {1: Leaf("1")}, gain=10)
    rejects(proof, "rank is too low")


# (d): the core.


def test_other_modes_in_the_core():
    proof = Blocks(Toy([HOME, (0, 0.05)]), {0: Leaf("1")})
    never_settles(proof, "not with the cycle's modes", start=0)


def test_a_cycle_of_another_plant():
    never_settles(Blocks(Toy([(0, 0.05), HOME]), home(0)), "not a stable cycle", start=0)


def test_an_unstable_cycle():
    refutes(Blocks(Toy([(-1.1, 0), HOME]), home(0)), "not a stable cycle", "status", start=0.4)


def test_a_core_within_rounding():
    proof = Blocks(Toy([(0, 1e-9), HOME]), home(0), core=1e-20)
    never_settles(proof, "core is too small", start=0, distance=1e-10)


def test_a_core_whose_rank_passes_the_ceiling():
    leaves = {-1: entry("0"), 0: passage("1", 10)}
    proof = Blocks(Toy([HOME, (0, 2)], disturbance=0.001), leaves, ceiling=1)
    refutes(proof, "core reaches past the ceiling", "status", start=-1)


# (e): the start of a run, at each offset.


def start_past_a_constraint(offset):
    """Mode 1 leads past the limit at this phase alone."""
    toy = Toy([HOME, (0, 2.3 * np.eye(3)[offset])], limit=2.2, period=3)
    proof = Blocks(toy, home(0) | {2: passage(""), 1: entry("1", offset)}, length=3)
    refutes(proof, "can break the constraints", "constraints", start=1, phase=offset)


def test_a_start_at_the_root():
    start_past_a_constraint(0)


def test_a_start_at_offset_one():
    start_past_a_constraint(1)


def test_a_start_at_the_last_offset():
    start_past_a_constraint(2)


def test_a_start_whose_block_ends_before_it_is_home():
    proof = Blocks(Toy([HOME, (0, 3)], period=3), home(0) | {1: entry("010", 1)}, length=3)
    refutes(proof, "unproven cell", "status", start=1, phase=1)


def test_a_start_at_a_phase_of_the_next_root():
    proof = Blocks(Toy([HOME, HOME], period=3), home(0) | {1: entry("", 1)}, length=2)
    rejects(proof, "a phase that it does not serve")


def test_a_start_disturbed_past_a_constraint():
    toy = Toy([HOME, (0, 2.45)], lower=-5, limit=2.6, delay=1, disturbance=0.2)
    proof = Blocks(toy, home(0, 2), core=0.2)
    refutes(proof, "it reaches past the constraints", "constraints", start=0, held=1)


def test_a_start_whose_corner_passes_the_ceiling():
    proof = Blocks(Toy([HOME, (1, 4.02)]), home(0, 1, 2) | {-2: entry("1")}, ceiling=6.2)
    refutes(proof, "can pass the ceiling", "status", start=-1.51)


def test_a_misread_start_that_passes_the_ceiling():
    toy = Toy([HOME, (1, 3.7)], error=0.2)
    proof = Blocks(toy, home(0, 1, 2) | {-2: entry("1")}, ceiling=5.2)
    refutes(proof, "can pass the ceiling", "status", start=-1.31)


def test_a_start_disturbed_past_the_ceiling():
    toy = Toy([HOME, (0, 2.4)], disturbance=0.2)
    proof = Blocks(toy, home(0, 2) | {-2: entry("1")}, core=0.2, ceiling=6)
    refutes(proof, "can pass the ceiling", "status", start=-2)


def test_a_start_into_a_rank_that_passes_the_ceiling():
    leaves = home(0) | {-3: entry("1"), 1: passage("2", 10)}
    proof = Blocks(Toy([HOME, (0, 1), (0, 3)]), leaves, ceiling=5)
    refutes(proof, "can pass the ceiling", "status", start=-3)


# The stated figures. These proofs are true.


def test_the_steps_count_the_first_block_and_the_delay():
    toy = Toy([HOME, (0, 2)], lower=-5, delay=1)
    proof = Blocks(toy, home(0) | {2: entry("10")}, length=2, ceiling=0.01)
    assert figures_hold(proof, start=4, held=1)[0].max_steps == 3


def test_the_steps_count_the_fall_of_the_cost():
    figures_hold(Blocks(Toy([(0.9, 0), HOME]), home(0), gain=5, ceiling=1), start=0.49)


def test_the_distance_counts_the_disturbance():
    toy = Toy([HOME, (0, 2)], disturbance=0.1)
    figures_hold(Blocks(toy, {0: Leaf("10")}, length=2, core=0.2), start=0)


def test_the_distance_counts_the_arrival_in_the_core():
    """The one stated step leads to 0.4, and only the next one to within 0.1 of the cycle."""
    toy = Toy([HOME, (0, 0.3)], disturbance=0.1)
    proof = Blocks(toy, home(0) | {2: entry("1")}, core=0.2, ceiling=0.2)
    assert figures_hold(proof, start=2)[0].max_steps == 1


def test_the_distance_counts_the_samples_within_a_block():
    toy = Toy([HOME, (1, 2)], disturbance=0.1)
    figures_hold(Blocks(toy, {0: Leaf("10")}, length=2, core=0.2), start=0)


def test_the_distance_counts_blocks_that_start_outside_the_core():
    toy = Toy([HOME, (0, 1), (0, 3)], disturbance=0.05)
    leaves = {0: Leaf("01", 8), 1: passage("20")}
    figures_hold(Blocks(toy, leaves, length=2, gain=2, core=0.2), start=0)


def test_the_excess_of_a_bump():
    toy = Toy([DECAY, bump(75)], [-4.5, -1], [4.5, 1], continuous=True)
    proof = Blocks(toy, home(0) | {1: entry("1")}, core=0.2)
    assert figures_hold(proof, start=[1.49, 0.999])[1].excess > 0.6


# Sources that move within a sample.


def test_a_false_source():
    rejects(Blocks(Toy([HOME, HOME], source_fault="b is false"), home(0)), "b is false")


def test_a_successor_that_the_error_in_b_moves():
    assert Blocks(Toy([HOME, HOME]), home(0), core=1).check().valid
    rejects(Blocks(Toy([HOME, HOME], source_error=0.6), home(0), core=1), "unproven")


# Each of these is false only at a later root, sample or phase, or in a later cell or state.


def test_a_cost_that_is_no_norm_at_the_second_phase():
    toy = Toy([HOME, HOME], period=2, weights=(1, -1))
    rejects(Blocks(toy, home(0), length=2), "not positive definite")


def test_a_box_past_the_limit_of_the_second_state():
    toy = Toy([(np.zeros((2, 2)), [0, 0])] * 2, upper=[4.5, 0.9])
    rejects(Blocks(toy, home(0), core=3), "the tree's box")


@pytest.mark.parametrize("leaf", [passage("1", 20), entry("1")])
def test_an_unproven_successor_from_the_second_root(leaf):
    rejects(Blocks(Toy([HOME, (0, 3)], period=2), [home(0), home(0) | {1: leaf}]), "unproven cell")


@pytest.mark.parametrize(("point", "weight"), [(0, 0.01), (2, 1)])
def test_an_unproven_successor_that_is_under_the_ceiling_only_at_the_second_root(point, weight):
    toy = Toy([(0, [point, 0]), (0, 3)], period=2, points=(0, point), weights=(1, weight))
    proof = Blocks(toy, [home(0) | {1: entry("1")}, home(point)], ceiling=5)
    refutes(proof, "unproven cell", "status", start=1)


def test_a_source_that_passes_a_constraint_at_the_second_sample():
    toy = Toy([HOME, (0, [0, 2.3])], limit=2.2, period=2)
    proof = Blocks(toy, home(0) | {1: Leaf("01")}, length=4)
    refutes(proof, "can break the constraints", "constraints", start=1)


def test_conduction_that_ends_with_a_sample():
    proof = Blocks(Toy([HOME, (0, 3)], diode=2), home(0) | {1: Leaf("10")}, length=2)
    refutes(proof, "[conduction]", "conduction", start=1)


def test_a_sample_past_a_constraint_from_the_second_slab(monkeypatch):
    monkeypatch.setattr(checker, "_SLAB", 1)
    leaves = home(0) | dict.fromkeys((-2, 2), passage("10"))
    rejects(Blocks(Toy([HOME, (0.5, 1)], limit=2.2), leaves, length=2), "can break the constraints")


def test_an_unproven_successor_from_the_second_slab(monkeypatch):
    monkeypatch.setattr(checker, "_SLAB", 1)
    proof = Blocks(Toy([HOME, (0.5, 1)]), home(0) | dict.fromkeys((-2, 1), entry("1")))
    refutes(proof, "unproven cell", "status", start=1.2)


def test_the_first_root_s_modes_in_the_core_of_the_second():
    toy = Toy([(0.1, 0), HOME], period=2, cycle=(0, 1))
    rejects(Blocks(toy, home(0)), "not with the cycle's modes")


def test_another_second_mode_in_the_core():
    rejects(Blocks(Toy([HOME, HOME]), {0: Leaf("01")}, length=2), "not with the cycle's modes")


def test_the_distance_counts_the_second_sample_of_a_block():
    toy = Toy([HOME, (0, 2)], disturbance=0.1)
    figures_hold(Blocks(toy, {0: Leaf("010")}, length=3, core=0.2), start=0)
