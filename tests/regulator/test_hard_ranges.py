"""Ranges that jump within a sample, span decades, depend on each other, or cannot be served."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.regulator.attempt import Attempt
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.shield.checker import check_shield
from lcmpc_explicit.controllers.regulator.shield.remedies import RemedySearch
from lcmpc_explicit.controllers.regulator.shield.search import Layout, build_shield
from tests.support.jumping import run_exported
from tests.support.kinds import kind_of

CASES = Path(__file__).parents[1] / "cases"


def shield_for(problem, jumps=True):
    return build_shield(OperatingPoints(problem), [Layout(300)], 5, jumps)


def search_for(problem):
    return RemedySearch(Attempt(lc.compute_design(problem), None, 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["buck-range", "flyback-range", "ringing-range"])
def test_safe_holds_in_c_when_conditions_jump_at_any_instant(regulator_of, name, tmp_path):
    table = regulator_of(name)
    assert table.check_proof().jumps_within_samples
    faults = run_exported(table, tmp_path, 3000, 40)
    assert faults["violations"] == faults["lost"] == 0


@pytest.mark.slow
def test_a_filter_that_a_jump_rings_past_its_limits_is_never_safe(monkeypatch):
    problem = lc.load_problem(CASES / "input-filter.toml")
    assert shield_for(problem).shield.coverage == 0
    monkeypatch.setattr("lcmpc_explicit.controllers.regulator.shield.search._MAX_RUNS", 20_000)
    assert "a jump within a sample rings a filter" in search_for(problem)._rings()
    weaker = shield_for(problem, jumps=False).shield
    assert weaker.starts_safely(np.array([[0.9, 10, 0.4]]))
    assert check_shield(problem, weaker).jumps_within_samples is False
    assert not check_shield(problem, replace(weaker, jumps=True)).valid


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_shield_keeps_its_own_claim(version):
    check = lc.open_table(
        CASES.parents[1] / f"tables/format-{version}-regulator.zarr"
    ).check_proof()
    assert check.valid and check.jumps_within_samples == (version == 3)


@pytest.mark.slow
def test_a_load_of_several_decades_gets_a_regulator(regulator_of):
    table = regulator_of("wide-load")
    assert table.check_proof().valid and table.summary()["regulator"]["coverage"] > 0.85
    for load in (2, 30, 1e4):
        run = lc.simulate(table, [0, 0], steps=2000, scenario=lc.Scenario(parameters={"R": load}))
        assert run.summary()["proven"] and run.outputs[-500:].mean() == pytest.approx(5, rel=0.005)


def test_a_range_covers_the_ranges_that_its_ends_depend_on(edited):
    problem = lc.load_problem(CASES / "dependent-range.toml")
    assert problem.ranges["R"] == pytest.approx((2.4, 6))
    assert problem.with_parameters({"Vref": 6}).ranges == problem.ranges
    through_others = {"RL = 0.1": 'RL = 0.1\nk = "10*RL"', "[1.5, 50]": '["1.5*k", "5*Vin"]'}
    assert edited("buck-range", through_others).ranges["Rload"] == pytest.approx((0.75, 72))
    with pytest.raises(lc.InputError, match="depend on each other"):
        edited("buck-range", {"[1.5, 50]": '[1.5, "5*Vin"]', "[10, 14.4]": '[10, "6*Rload"]'})


@pytest.mark.slow
def test_a_light_load_is_named_before_anything_is_searched(tmp_path, monkeypatch):
    design = lc.compute_design(lc.load_problem(CASES / "light-load.toml"))
    assert "At R1 = 50 the load is so light" in design.warnings[0]
    monkeypatch.delattr("lcmpc_explicit.build.steps._Search")
    with pytest.raises(lc.NoSolutionError, match="at R1 = 50 the load is too light") as caught:
        lc.build_table(design, tmp_path / "t")
    assert not list(tmp_path.iterdir())
    lightest = float(re.search(r"set R1 = \[5, ([\d.]+)\] in", str(caught.value))[1])
    advised = design.problem.replace(ranges={"V1": (12, 18), "R1": (5, lightest)})
    assert lightest > 20 and Attempt(lc.compute_design(advised), None, 1).proof.fault is None


@pytest.mark.slow
def test_no_output_is_advised_a_limit_far_above_its_reference(edited):
    """The capacitor is so small that the load's fall takes it past 8 V, but not past 10 V."""
    problem = edited("buck-range", {'C = "47 uF"': 'C = "10 uF"'})
    assert shield_for(problem.replace(upper=[11, 6])).fault is None
    remedy, mended = next(search_for(problem)._good_shields())
    assert mended.problem.upper[0] == 8 and str(remedy) == "set C = 4e-05 in [parameters]"


@pytest.mark.slow
def test_switching_far_faster_than_the_cycle_is_said(regulator_of):
    kind = kind_of(regulator_of("wide-load"), "regulator")
    of_cycle = kind.design.cycle.switching_frequency
    for factor in (1.1, 1.9):
        figures = replace(kind.figures, switching_frequency=factor * of_cycle)
        said = "Set max_switching_frequency" in "".join(kind.warnings(figures))
        assert said == (factor > 1.5)
