import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.text import as_text
from lcmpc_explicit.verify.run import harmonic_distortion


def test_the_coarse_plain_table_fails_and_its_worst_run_replays(table_of):
    table = table_of("buck-boost")
    result = lc.verify_table(table, controller="nearest", samples=2000, runs=30, steps=900)
    assert not result.passed
    assert result.closed_loop["not_locked"] > 10
    assert "certified" in result.advice[0]
    case = next(case for case in result.worst if "lock on" in case["reason"])
    run = lc.simulate(table, case["state"], phase=case["phase"], controller="nearest", steps=900)
    assert not run.summary()["locked"]


@pytest.mark.slow
@pytest.mark.parametrize("cells", [64, 256])
@pytest.mark.parametrize("kind", ["certified", "guarded", "tree"])
def test_the_proven_controllers_lock_on_where_the_plain_table_fails(table_of, kind, cells):
    table = table_of("buck-boost", cells)
    result = lc.verify_table(table, controller=kind, samples=2000, runs=100)
    assert result.passed
    assert result.closed_loop["runs"] == 100
    assert result.coverage > 0.97


def test_another_plant_is_simulated_and_called_unproven(table_of):
    table = table_of("buck-boost")
    scenario = lc.Scenario(parameters={"Is": 2.2}, changes=[(25e-6, {"Vs": 28})])
    run = lc.simulate(table, [15, 4], scenario=scenario, steps=30)
    for k, values in ((9, {"Is": 2.2}), (10, {"Is": 2.2, "Vs": 28})):
        plant, u = table.problem.with_parameters(values).plant, run.modes[k]
        np.testing.assert_allclose(run.states[k + 1], plant.A[u] @ run.states[k] + plant.b[0, u])
    assert run.summary()["outside_proof"] == ["the plant differs from the model"]
    assert not lc.simulate(table, [15, 4], scenario=lc.Scenario(adc_bits=8)).summary()["proven"]


def test_tolerances_give_the_centre_the_corners_and_samples(table_of):
    found = lc.compare_controllers(
        table_of("buck-boost"), [17, 4], vary={"L": 0.1}, samples=1, steps=24
    )
    values = [case["parameters"]["L"] for case in found.cases]
    assert values[:3] == pytest.approx([100e-6, 90e-6, 110e-6])
    assert [case["runs"][0]["proven"] for case in found.cases] == [True, False, False, False]
    assert [run["controller"] for run in found.cases[0]["runs"]] == [
        "certified",
        "exact",
        "standard",
    ]


def test_steady_state_figures_are_the_cycles(design_of):
    design = design_of("buck-boost")
    figures = lc.simulate(design, design.cycle.states[0], phase=0, steps=240).summary()
    assert figures["mean_error"] == pytest.approx([0.08735], abs=1e-5)
    assert figures["ripple"] == pytest.approx([18.6173 - 17.9355], abs=1e-3)
    assert figures["switching_frequency"] == pytest.approx(400e3 / 6)


def test_distortion_of_a_known_wave():
    angle = np.arange(400)[:, None] * 2 * np.pi / 200
    wave = 1 + np.sin(angle) + 0.03 * np.sin(5 * angle) + 0.04 * np.cos(7 * angle)
    assert harmonic_distortion(wave, np.sin(angle[:200])) == pytest.approx([0.05])


@pytest.mark.slow
def test_an_inverter_goes_from_file_to_verified_controller(table_of):
    assert lc.verify_table(table_of("inverter", 24), samples=500, runs=10).passed


def test_formulas_stay_text():
    assert [as_text(name) for name in ("=1+1", " -v", "v\nC")] == ["'=1+1", "'-v", "v C"]
