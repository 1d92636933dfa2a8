import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.between import envelopes
from lcmpc_explicit.problem import example_text


def redesign(design, **changes):
    return lc.compute_design(design.problem.replace(**changes))


def test_the_papers_converter_has_none(design_of):
    assert design_of("buck-boost").summary()["warnings"] == []


def test_a_constraint_that_blocks_the_reference_is_named(design_of):
    design = design_of("light-boost")
    (warning,) = design.warnings
    assert "vC at 2.75 for 5.5" in warning and "constraint iL >= 0 blocks" in warning
    assert f"warning: {warning}" in str(design)
    assert abs(redesign(design, lower=[-0.25, 0]).cycle.mean_error[0]) < 0.004


@pytest.mark.slow
def test_the_advised_period_gives_the_duty_ratio(design_of):
    design = design_of("charger")
    (warning,) = design.warnings
    assert "i at 0 for 10" in warning and "duty ratio" in warning
    period = int(re.search(r"period = (\d+)", warning)[1])
    assert abs(redesign(design, period=period).cycle.mean_error[0]) < 0.5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"modes": [0, 1, 0, 1]}, "the given modes cause it"),
        ({"max_switching_frequency": 1e3}, "max_switching_frequency blocks it"),
        ({"reference": [60], "upper": [20, 70]}, "check that the supply can give"),
    ],
)
def test_other_causes_of_a_miss(design_of, changes, cause):
    roomy = redesign(design_of("buck-delay"), upper=[12, 50], lower=[-4, -1])
    assert cause in redesign(roomy, **changes).warnings[0]


@pytest.mark.slow
def test_a_tied_cycle_with_less_ripple_is_given(design_of):
    design = design_of("interleaved")
    (warning,) = design.warnings
    modes = [int(word) for word in re.search(r"modes = \[(.*?)\]", warning)[1].split(",")]
    better = redesign(design, modes=modes)
    assert better.cycle.cost == pytest.approx(design.cycle.cost, abs=1e-9)
    assert better.cycle.ripple[0] < 0.6e-3 < 0.6 * design.cycle.ripple[0]
    assert better.cycle.switching_frequency <= design.cycle.switching_frequency
    assert better.warnings == []


def test_ripple_that_hides_between_the_samples(design_of, table_of):
    cycle = design_of("hidden-ripple").summary()["cycle"]
    assert cycle["ripple"] == pytest.approx([0.019], abs=1e-3)
    assert cycle["continuous_ripple"] == pytest.approx([0.69], abs=2e-3)
    assert cycle["continuous_maximum"][1] == pytest.approx(24.345, abs=1e-3)
    result = lc.verify_table(table_of("hidden-ripple", 128), samples=200, runs=5)
    assert "vC <= 24.2 for 32% of the time" in result.failures[0]
    assert result.failures[0] in result.warnings
    with pytest.raises(lc.NoSolutionError, match=r"between the samples .* vC <= 24\.2"):
        redesign(design_of("hidden-ripple"), between_samples=True)


def test_between_samples_needs_a_continuous_plant():
    settings = {"A": 0.5, "b": [0, 1], "u": [0, 1], "sample_time": 1, "lower": [0], "upper": [2]}
    settings |= {"reference": [1], "period": 2, "horizon": 2, "Q": [1], "R": [1]}
    with pytest.raises(lc.InputError, match="only at its samples"):
        lc.Problem(**settings, time="discrete", between_samples=True)
    with pytest.raises(lc.InputError, match="true or false"):
        lc.Problem(**settings, between_samples="yes")
    design = lc.compute_design(lc.Problem(**settings, time="discrete"))
    assert design.cycle.continuous_ripple is None


@pytest.mark.parametrize("frequency", [50, 2500, 16e4])  # the last is 16 turns a sample
def test_the_envelope_holds_an_integrated_path_with_a_moving_source(tmp_path, frequency):
    text = example_text("grid-inverter").replace("E*cos(w*t)", f"E*sin(2*pi*{frequency}*t)")
    (tmp_path / "p.toml").write_text(text)
    problem, rng = lc.load_problem(tmp_path / "p.toml"), np.random.default_rng(0)
    v, step = problem.parameters, problem.plant.sample_time
    for x, j, u in zip(rng.uniform(-50, 50, (6, 2)), range(0, 200, 37), range(6), strict=True):
        a, b, c = problem.plant.u[u]

        def slope(t, i, drive=v["Vdc"] * (2 * a - b - c) / 3):
            return (drive - v["RL"] * i - v["E"] * np.sin(2 * np.pi * frequency * t)) / v["L"]

        times = np.linspace(j * step, (j + 1) * step, 200)
        path = solve_ivp(slope, times[[0, -1]], x[:1], t_eval=times, max_step=step / 200).y[0]
        G, offsets, *_ = envelopes(problem)[u]
        bound = np.maximum((G @ x + offsets[:, j]).max(axis=0), [*x, *-x])[[0, 2]]
        assert (bound >= [path.max(), -path.min()]).all()
        assert frequency > 50 or (bound < np.array([path.max(), -path.min()]) + 0.02).all()
