"""What `build`, `verify` and `simulate` say of a regulator that is poor, or that cannot start."""

import re
import warnings
from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main
from lcmpc_explicit.controllers.regulator.attempt import Attempt
from lcmpc_explicit.controllers.regulator.shield.causes import plain_causes, plain_remedy
from lcmpc_explicit.problem.editing import edited
from tests.support.poor import follow

ROOT = Path(__file__).parents[2]
PINNED = ROOT / "tables/format-3-regulator.zarr"
TUTORIAL = re.search(r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S)[1]
OFFSETS, ERRORS = "[-2, -5, 0]", '["5 mV", "10 mA", "20 mV"]'


def tutorial_text(old, new):
    assert old in TUTORIAL
    return re.sub(r"(?m)^max_.*\n", "", TUTORIAL).replace(old, new)


@pytest.fixture
def tutorial(tmp_path):
    def load(old, new):
        (tmp_path / "buck.toml").write_text(tutorial_text(old, new), "utf-8")
        return lc.load_problem(tmp_path / "buck.toml")

    return load


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Build a table without a search for a remedy."""
    monkeypatch.setattr("lcmpc_explicit.advice.advisor._BUDGET", 0)
    return lambda problem: lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=8)


@pytest.mark.slow
def test_a_regulator_far_off_its_reference_fails_and_is_not_recommended(tutorial, build):
    table = build(tutorial('["8 V", "7 A"]', '["6 V", "4.8 A"]'))
    result = lc.verify_table(table, runs=10)
    assert re.search(r"mean error of v reaches 0\.\d+, which is 1\d\.\d%", result.failures[0])
    assert table.summary()["recommended"] is None and "misses the reference" in str(table)


@pytest.mark.slow
def test_build_and_verify_state_the_same_figures(build):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        table = build(lc.load_problem(ROOT / "tests/cases/stuck-corner.toml"))
        result = lc.verify_table(table, runs=10, seed=7)
    built = table.summary()["regulator"]
    for key in ("mean_error", "ripple", "switching_frequency", "rest"):
        assert built[key] == result.data_sheet[key]
    assert built["mean_error"][0] > 1 and not result.passed


def test_a_cycle_off_its_reference_fails_and_is_not_recommended(table_of):
    table = table_of("light-boost")
    assert "misses its reference" in lc.verify_table(table, samples=100, runs=3).failures[-1]
    assert table.summary()["recommended"] is None
    assert (
        lc.simulate(table.design, table.design.cycle.states[0], steps=60).summary()[
            "near_reference"
        ]
        is False
    )


def outcome(capsys, *flags):
    main(["simulate", str(PINNED), "--state", "0,0", "--steps", "800", *flags])
    return capsys.readouterr().out


def test_only_a_run_near_its_reference_regulates(capsys):
    assert re.search(r"regulator .* regulates", outcome(capsys))
    for flags in (["--set", "Vin=5"], ["--set", "Rload=0.2"]):  # 4 % low, and overloaded
        (row,) = re.findall(r"(?m)^ +regulator .*", outcome(capsys, *flags))
        assert "OFF ITS REFERENCE" in row and "regulates" not in row
    assert main(["verify", str(PINNED), "--runs", "3", "--set", "Vin=5", "--state", "0,0"]) == 1


def test_the_value_that_the_proof_lacks_is_named(capsys):
    printed = outcome(capsys, "--set", "Rload=5", "--step", "Rload=0.5@1ms")
    assert "Rload=5, then Rload=0.5 at 0.001 s: NOT PROVEN: Rload = 0.5 is not within" in printed


@pytest.mark.slow
def test_an_adc_that_misses_the_steady_state_is_named_and_mended(tmp_path):
    words, broken = follow(tutorial_text(OFFSETS, "[-2, 5, 0]"), tmp_path)
    assert broken == [] and "the ADC's range falls short" in words and "[constraints]" not in words


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        (OFFSETS, "[-2, 5, 0]", "reads current only from 5 to 19, .* its steady state at 2,"),
        (OFFSETS, "[-2, -2, 0]", "reads current only from -2 to 12, .* reach its limits, -3 to 7"),
        (ERRORS, "[5, 10, 20]", r"measurement_error .* 5 for vout \(54%\), 10 for current"),
        ("delay = 1", "disturbance = [0, 2]", "disturbance moves i by 20%"),
    ],
)
def test_a_plain_cause_needs_no_search(tutorial, old, new, named):
    problem = tutorial(old, new)
    (cause,) = plain_causes(problem)
    assert re.search(named, cause)
    assert plain_causes(edited(problem, plain_remedy(problem).entries)) == []


@pytest.mark.slow
def test_an_adc_that_begins_at_zero_is_why_rest_is_not_safe(tutorial, build):
    table = build(tutorial(OFFSETS, "[0, -5, 0]"))
    why = "the ADC's range for vout ends at 0"
    assert f"from rest    NOT SAFE, because {why}" in str(table)
    assert "unidirectional" not in str(table)
    # Noise could lift the reading off the rail.
    with pytest.raises(lc.NoSolutionError, match=why):
        lc.simulate(table, [0, 0], scenario=lc.Scenario(noise=0))


def test_an_earlier_release_s_table_says_whether_rest_is_safe():
    table = lc.open_table(PINNED)
    assert table.summary()["regulator"]["rest"] == {"safe": True, "verdict": "SAFE"}
    assert lc.simulate(table, [0, 0], steps=1).status[0] == lc.Status.SAFE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"), [("[10, 14.4]", "[11.6, 12.4]"), ('"12/4096"', '"300/4096"')]
)
def test_a_channel_may_span_far_more_than_it_has_to_read(tutorial, old, new):
    attempt = Attempt(lc.compute_design(tutorial(old, new)), None, 1)
    assert attempt.proof.fault is None and attempt.figures.mean_error[0] < 0.05


@pytest.mark.parametrize(
    ("least", "words"),
    [(0.05, "more current than the circuit can give.* 3.3333,"), (0.2, "needs i = 25 on average")],
)
def test_a_load_that_is_too_heavy_is_refused_for_its_current(tutorial, least, words):
    with pytest.raises(lc.NoSolutionError, match=words):
        lc.compute_design(tutorial("[1.5, 50]", f"[{least}, 50]"))
