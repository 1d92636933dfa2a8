"""Cycles of pulses, against a simulation of the timer, and exact MPC around them."""

import re
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cycle.cycle import find_cycle
from lcmpc_explicit.design.light_load import require_conduction_at
from lcmpc_explicit.problem import patterns_of
from tests.support.counter import BOARDS, LATE, Board

CASES = Path(__file__).parents[1] / "cases"
BUCK = lc.load_problem(CASES / "pulsed-buck.toml")


def edited(name, tmp_path, *changes):
    text = (CASES / f"{name}.toml").read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (path := tmp_path / "edited.toml").write_text(text)
    return lc.load_problem(path)


def one_period(design, name):
    """The states and the inputs at each tick of the cycle, without dead time."""
    given, patterns = BOARDS[name], patterns_of(design.problem)
    board = Board(given.rates, given.inputs, given.period, given.ticks, 0)
    x, states, inputs = design.cycle.states[:1], [], []
    for compare in patterns.compare[design.cycle.modes] * board.ticks / 2 / patterns.timer.levels:
        path, high = board.sample(x, compare[None], compare[None], patterns.inverted, LATE)
        x = path[-1]
        states.append(path[1:, 0])
        inputs.append(high[:, 0])
    return np.vstack(states), np.vstack(inputs)


@pytest.mark.parametrize("name", BOARDS)
def test_a_cycle_s_figures_are_those_of_its_pulses(design_of, name):
    design = design_of(name)
    cycle, (x, high) = design.cycle, one_period(design, name)
    assert cycle.method == "dither" and np.ptp(cycle.modes) <= 1
    assert x[-1] == pytest.approx(cycle.states[0], rel=1e-9)
    assert cycle.continuous_minimum == pytest.approx(x.min(axis=0), rel=1e-5)
    assert cycle.continuous_maximum == pytest.approx(x.max(axis=0), rel=1e-5)
    assert cycle.continuous_ripple == pytest.approx([np.ptp(x[:, 0])], rel=1e-3)
    edges = (high != np.roll(high, 1, axis=0)).sum() / high.shape[1]
    duration = len(cycle.modes) * BOARDS[name].period
    assert cycle.switching_frequency == pytest.approx(edges / 2 / duration)
    stated = re.search(r"true mean error.*\n\s*v(?:\s+\S+){3}\s+(\S+)", str(design))[1]
    assert float(stated) == pytest.approx(x[:, 0].mean() - design.problem.reference[0, 0], abs=1e-4)


def test_a_longer_period_mixes_two_neighbours_more_finely():
    found = lc.list_cycles(BUCK, [1, 4, 13])
    for period, cycle in found.cycles.items():
        # One level in one sample of the period moves the mean by 12 V / 16 / period.
        assert abs(cycle.mean_error[0]) <= 0.75 / period / 2
        assert set(cycle.modes) <= {6, 7}
    assert "true ripple" in str(found)


def test_another_method_still_searches_every_sequence():
    problem = BUCK.replace(period=2)
    mixed, best = (lc.compute_design(problem, cycle_method=m).cycle for m in ("auto", "enumerate"))
    assert best.optimal and not mixed.optimal and best.cost <= mixed.cost
    assert lc.compute_design(problem, cycle_method="milp").cycle.cost == pytest.approx(best.cost)


def test_a_peak_within_the_pulse_rules_a_cycle_out():
    """The samples see 2 A, and the peak is 2.4 A."""
    design = lc.compute_design(BUCK.replace(upper=[6, 2.3]))
    assert design.cycle.continuous_maximum[1] < 2.3
    assert "i <= 2.3 blocks it" in design.warnings[0]


def test_a_limit_below_the_timer_s_frequency_is_refused():
    with pytest.raises(lc.InputError, match=r"\[timer\].*250000 Hz; lengthen sample_time to 1e-05"):
        lc.compute_design(BUCK.replace(max_switching_frequency=1e5))
    assert lc.compute_design(BUCK.replace(max_switching_frequency=250e3)).cycle.cost < 0.1


def test_an_output_that_jumps_at_the_edges_gets_a_warning(tmp_path):
    problem = edited("pulsed-buck", tmp_path, ('outputs = ["v"]', 'outputs = ["v + s*i"]'))
    assert "over whole samples" in lc.compute_design(problem).warnings[0]


def test_two_phases_get_equal_widths():
    problem = lc.load_problem(CASES / "interleaved.toml")
    wider = {"lower": problem.lower - 10, "upper": problem.upper + 10, "hardware": None}
    problem = problem.replace(timer=lc.Timer(levels=4), period=4, **wider)
    assert len(problem.plant.outputs) == 1
    assert not np.ptp(problem.plant.u[find_cycle(problem).modes], axis=1).any()


@pytest.mark.parametrize("levels", [16, pytest.param(254, marks=pytest.mark.slow)])
def test_exact_mpc_equals_enumeration(levels):
    rows = np.array([BOARDS["pulsed-buck"].rates(s) for s in (0, 1)])
    same = {key: getattr(BUCK, key) for key in ("lower", "upper", "reference", "period", "Q", "R")}
    plant = {"A": rows[..., :2], "b": rows[..., 2], "u": [[0], [1]], "C": [[1, 0]]}
    timer = lc.Timer(levels=levels)
    design = lc.compute_design(
        lc.Problem(**plant, **same, sample_time=4e-6, horizon=2, timer=timer)
    )
    x = np.random.default_rng(0).uniform(BUCK.lower, BUCK.upper, (40, 2))
    ours, judge = (lc.ExactMPC(design, method=m).solve(x, 0) for m in ("pruned", "exhaustive"))
    assert np.array_equal(ours.modes, judge.modes) and ours.modes.max() == levels
    assert ours.cost == pytest.approx(judge.cost)


@pytest.mark.slow
def test_a_light_load_is_refused_with_the_way_to_keep_it(tmp_path):
    light = ("Rload = 12", "Rload = 400")
    with pytest.raises(lc.NoSolutionError, match=r'too light.*write unidirectional = \["i"\]') as e:
        lc.compute_design(edited("pulsed-boost", tmp_path, light))
    # The textbook's boundary is 2 L f / (D (1 - D)^2), which is 130 ohms here.
    assert 90 < float(re.search(r"works is Rload = ([\d.]+),", str(e.value))[1]) < 130
    assert "add [timer]" not in str(e.value)


def test_a_corner_s_ripple_is_that_of_one_pulse():
    problem = lc.load_problem(CASES / "pulsed-boost.toml").replace(ranges={"Rload": (8, 400)})
    require_conduction_at(problem, np.array([120.0]))
    with pytest.raises(lc.NoSolutionError, match=r"Rload = 140 the load is too light"):
        require_conduction_at(problem, np.array([140.0]))


def test_without_a_timer_unidirectional_is_a_condition(tmp_path):
    stated = lc.load_problem(CASES / "conducting-buck.toml")
    problem = stated.replace(conduction=None, unidirectional=["iL"])
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (300, 2))
    ours, theirs = (lc.ExactMPC(lc.compute_design(one)).solve(x, 0) for one in (problem, stated))
    assert np.array_equal(ours.modes, theirs.modes)
    advice = r"too light.*To keep this load, add \[timer\]; the regulator"
    for light in (
        problem.with_parameters({"Rload": 100}),
        problem.replace(ranges={"Rload": (3, 100)}),
    ):
        with pytest.raises(lc.NoSolutionError, match=advice):
            lc.compute_design(light)
