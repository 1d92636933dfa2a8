"""False cycles, tubes and terminal costs of Theorem 3, each of which one check alone rejects."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import linprog

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.check import RejectedProofError
from lcmpc_explicit.controllers.guarded.checker import check_terminal
from lcmpc_explicit.controllers.guarded.law import GuardedLaw
from lcmpc_explicit.geometry import Ellipsoid, Polytope
from tests.support.kinds import kind_of
from tests.support.toys import HOME, Toy, rejects

HALVES = (0.5, 0)  # With Q = 1, this mode needs P of at least 4/3.


def between(low, high):
    return Polytope([[1], [-1]], [high, -low])


def within(radius):
    return Ellipsoid([0], [[radius**-2]])


@dataclass
class Tube:
    toy: Toy
    sets: list
    P: list | None = None
    scale: float = 1.0

    def check(self):
        P = np.reshape(self.P or [2.0] * len(self.sets), (-1, 1, 1))
        return check_terminal(replace(self.toy.design, P=P, tube=tuple(self.sets)), self.scale)


@pytest.mark.parametrize("section", [between(-1, 1), within(1)])
def test_a_true_tube_passes(section):
    assert Tube(Toy([HALVES, HOME], limit=1.001), [section], P=[4 / 3]).check().valid


def test_a_cycle_that_does_not_close():
    rejects(Tube(Toy([(0.5, 0.01), HOME]), [between(-1, 1)]), "not a cycle of this plant")


def test_a_tube_beside_the_cycle():
    """The controller would read x <= -1 as x >= -1, and so hold a tube that is not the stored."""
    beside = Polytope([[1], [1]], [1, -1])
    rejects(Tube(Toy([HALVES, HOME]), [beside]), "does not hold the cycle")


def test_a_polytope_past_a_constraint():
    rejects(Tube(Toy([HALVES, HOME], limit=0.9), [between(-1, 1)]), "past the constraints")


def test_a_polytope_without_an_end():
    rejects(Tube(Toy([HALVES, HOME]), [Polytope([[1]], [1])]), "past the constraints")


def test_an_ellipsoid_past_a_constraint():
    rejects(Tube(Toy([HALVES, HOME], limit=0.9), [within(1)]), "past the constraints")


def test_a_polytope_that_the_cycle_leaves():
    rejects(Tube(Toy([(-0.5, 0), HOME]), [between(-1, 2.000001)]), "can leave the tube")


def test_an_ellipsoid_that_misses_the_next():
    rejects(Tube(Toy([HALVES, HOME], period=2), [within(1), within(2.1)]), "can leave the tube")


def test_a_tube_that_the_cycles_drift_leaves():
    rejects(Tube(Toy([(0.5, 1e-9), HOME]), [between(-1e-9, 1e-9)]), "can leave the tube")


def test_an_ellipsoid_that_the_error_in_b_leaves():
    toy = Toy([HALVES, HOME], source_error=1e-9)
    rejects(Tube(toy, [within(1e-9)]), "can leave the tube")


def test_a_tightened_tube_that_the_drift_leaves():
    proof = Tube(Toy([(0.5, 1e-9), HOME]), [between(-3e-9, 3e-9)], scale=0.5)
    assert replace(proof, scale=1).check().valid
    rejects(proof, "can leave the tube")


def test_a_terminal_cost_that_falls_too_little():
    rejects(Tube(Toy([HALVES, HOME]), [between(-1, 1)], P=[1.333]), "less than the stage cost")


def test_a_terminal_cost_that_rises_to_the_next_phase():
    proof = Tube(Toy([HALVES, HOME], period=2), [within(1)] * 2, P=[2, 5])
    rejects(proof, "less than the stage cost")


def test_a_cycle_that_does_not_close_at_the_second_phase():
    proof = Tube(Toy([(0.5, [0, 0.01]), HOME], period=2), [within(1)] * 2)
    rejects(proof, "not a cycle of this plant")


def test_a_terminal_cost_that_falls_too_little_under_the_second_mode():
    proof = Tube(Toy([HALVES, (0.9, 0)], period=2, cycle=(0, 1)), [within(1)] * 2)
    rejects(proof, "less than the stage cost")


@pytest.mark.parametrize("seed", range(6))
def test_designs_pass_and_a_swollen_set_is_judged_as_by_a_linear_program(random_problem, seed):
    design = lc.compute_design(random_problem(seed, 2 + seed % 2, period=3))
    assert check_terminal(design).valid
    first, x = design.tube[0], design.cycle.states[0]
    swollen = Polytope(first.H, first.h + 1e-3 * (first.h - first.H @ x))
    problem, u, after = design.problem, design.cycle.modes[0], design.tube[1]
    eye = np.eye(len(x))
    rows = np.vstack([eye, -eye, problem.H, after.H @ problem.plant.A[u]]) * problem.upper
    limits = [*problem.upper, *-problem.lower, *problem.h, *(after.h - after.H @ design.b[0, u])]
    length, own = np.abs(rows).sum(axis=1) + 1e-300, swollen.H * problem.upper
    reach = [-linprog(-d, own, swollen.h, bounds=(None, None)).fun for d in rows / length[:, None]]
    assert (reach * length > limits).any()
    assert check_terminal(replace(design, tube=(swollen, *design.tube[1:]))).phase == 0


def test_guarded_is_checked_before_anything_is_claimed_of_it(table_of, monkeypatch):
    kind = kind_of(table_of("narrow-pulse", (64, 256)), "guarded")
    true, law = kind.check(), kind.law
    assert true.proof is None
    assert true.coverage > 0
    false = replace(law.design, P=law.design.P / 2)
    monkeypatch.setattr(kind, "design", false)
    monkeypatch.setattr(kind, "law", GuardedLaw(false, law.grid, law.sequences))
    with pytest.raises(RejectedProofError, match="less than the stage cost"):
        kind.check()
