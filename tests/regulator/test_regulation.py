import itertools
import shutil
from pathlib import Path

import control
import numpy as np
import pytest
import zarr

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.regulator.datasheet.bench import run_plants
from lcmpc_explicit.controllers.regulator.switching.optimum import RegionSolver
from lcmpc_explicit.cycle.candidates import input_changes
from tests.support.kinds import kind_of

PINNED = Path(__file__).parents[2] / "tables/format-2-regulator.zarr"


def drive(controller, problem, x, steps, rng=None, **parameters):
    """A user's own loop. Gives the states and the modes, and asks for SAFE throughout."""
    plant = problem.with_parameters(parameters).plant
    states = []
    modes = []
    for _ in range(steps):
        noise = rng.uniform(-5e-4, 5e-4, len(x)) * (problem.upper - problem.lower) if rng else 0
        applied = controller.mode
        (mode, status) = controller.step(x + noise)
        assert status is lc.Status.SAFE
        modes.append(applied if problem.hardware.delay else mode)
        x = plant.A[modes[-1]] @ x + plant.b[0, modes[-1]]
        states.append(x)
    return np.array(states), np.array(modes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "ripple", "loads", "deviation"),
    [
        ("buck-range", (0, 0), 0.03, (5, 5 / 3), 0.17),
        ("buck-boost-range", (5, 1), 0.05, (1, 2.5), 0.1),
    ],
)
def test_it_regulates_at_every_corner(regulator_of, name, start, ripple, loads, deviation):
    table = regulator_of(name)
    rng = np.random.default_rng(0)
    problem = table.problem
    controller = table.controller()
    reference = problem.reference[0, 0]
    load = list(problem.ranges)[1]
    assert table.warnings == [] and table.summary()["regulator"]["coverage"] >= 0.85
    for *conditions, sign in itertools.product(*problem.ranges.values(), (-1, 1)):
        values = dict(zip(problem.ranges, conditions, strict=True))
        values |= {
            "L": problem.parameters["L"] * (1 + 0.1 * sign),
            "C": problem.parameters["C"] * 0.8,
        }
        assert controller.reset(start) == 0
        x, modes = drive(controller, problem, np.array(start, float), 1200, rng, **values)
        error = x[:, 0] / reference - 1
        changes = np.abs(np.diff(problem.plant.u[modes[600:]], axis=0))
        assert (
            error.max() < 0.03 and abs(error[600:].mean()) < 0.005 and np.ptp(error[600:]) < ripple
        )
        assert changes.mean() / 2 / problem.plant.sample_time <= 120e3
        for k, value in enumerate((*loads, loads[0])):
            x, _ = drive(controller, problem, x[-1], 200, rng, **values | {load: value})
            error = x[:, 0] / reference - 1
            assert not k or np.abs(error).max() < deviation
            assert np.abs(np.convolve(error, np.ones(6) / 6, "valid"))[100:].max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boost-range", "flyback-range"])
def test_other_converters_need_no_tuning(regulator_of, name):
    table = regulator_of(name)
    result = lc.verify_table(table, runs=100)
    reference = table.problem.reference[0, 0]
    assert result.passed and result.warnings == []
    sheet = result.data_sheet
    assert sheet["mean_error"][0] < 0.005 * reference and sheet["ripple"][0] < 0.03 * reference
    assert all(step["deviation"][0] < 0.1 * reference for step in sheet["steps"])
    assert result.agreement["same_mode"] > 0.85 and 0.7 < result.cost_ratio < 1.4


@pytest.mark.slow
def test_it_settles_on_a_cycle_where_there_is_one(regulator_of):
    table = regulator_of("buck-range")
    repeated = 0
    for load, (on, period) in itertools.product((1.6, 2.5, 5), ((2, 5), (3, 7), (4, 9))):
        values = {"Rload": load, "Vin": (5 + 0.5 / load) * period / on}
        _, modes = drive(table.controller(), table.problem, np.zeros(2), 2500, **values)
        repeated += any(
            (modes[-300:] == modes[-300 - k * period : -k * period]).all() for k in (1, 2, 3)
        )
    assert repeated >= 6


def test_it_does_not_wind_up_while_the_supply_is_too_low(regulator_of):
    table = regulator_of("buck-range")
    controller = table.controller()
    x, _ = drive(controller, table.problem, np.zeros(2), 3000, Vin=4.9)
    assert x[-1, 0] < 4.8
    assert drive(controller, table.problem, x[-1], 500)[0][:, 0].max() < 5.4  # wound up: over 6


@pytest.mark.slow
def test_no_plant_switches_faster_than_the_limit(regulator_of):
    """At a duty ratio of 2/3, a band of one step has a second, much faster cycle."""
    table = regulator_of("led-range")
    family = family_of(table.problem)
    stepper = kind_of(table, "regulator").law
    points = np.random.default_rng(0).uniform(family.lower, family.upper, (1500, 3))
    points[:, 2] = 0.8
    runs = run_plants(table.problem, stepper, np.ones((1500, 1)), points[None], [3000])
    assert 180e3 < runs.steady(2500).frequency.max() <= 200e3


@pytest.mark.slow
def test_it_follows_a_set_point(regulator_of):
    table = regulator_of("supply-range")
    x = np.zeros((1, 2))
    controller = table.controller()
    for wanted in (9, 14.5, {"Vref": 3.3}):
        if wanted != 9:
            controller.set_point(wanted)
        x, _ = drive(controller, table.problem, x[-1], 2000, R=6, Vin=27)
        assert x[-500:, 0].mean() == pytest.approx(
            3.3 if isinstance(wanted, dict) else wanted, rel=0.005
        )
    with pytest.raises(lc.InputError, match="not in its range"):
        controller.set_point(16)
    with pytest.raises(lc.InputError, match="only if its reference"):
        regulator_of("buck-range").controller().set_point(5)
    run = lc.simulate(table, [0, 0], scenario=lc.Scenario(changes=[(2e-3, {"Vref": 12})]))
    assert run.summary()["proven"] and run.outputs[-300:].mean() == pytest.approx(12, rel=0.005)
    assert abs(run.summary()["mean_error"][0]) < 0.06
    assert lc.io_system(table).input_labels == ["v", "i", "Vref"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["buck-range", "flyback-range"])
def test_simulate_and_python_control_switch_as_the_controller_does(regulator_of, name):
    table = regulator_of(name)
    run = lc.simulate(table, [0, 0], steps=150)
    controller = table.controller()
    controller.reset([0, 0])
    np.testing.assert_array_equal(drive(controller, table.problem, np.zeros(2), 150)[1], run.modes)
    response = control.input_output_response(lc.io_system(table), run.time[:-1], run.states[:-1].T)
    np.testing.assert_array_equal(response.outputs[1:], [run.modes, run.status])


def test_a_run_is_proven_only_within_the_family(regulator_of):
    table = regulator_of("buck-range")

    def reasons(x=(0, 0), **scenario):
        return lc.simulate(table, x, steps=20, scenario=lc.Scenario(**scenario)).summary()[
            "outside_proof"
        ]

    assert reasons(parameters={"Vin": 14.4, "L": 42.3e-6}, noise=0.004) == []
    assert "Vin = 15 is not within" in reasons(parameters={"Vin": 15})[0]
    assert "L = 4e-05 is not within" in reasons(parameters={"L": 40e-6})[0]
    assert "measurement error" in reasons(noise=0.02)[0]
    assert reasons([7.5, 5]) == ["the start is not SAFE"]


def test_statuses(regulator_of):
    controller = regulator_of("buck-range").controller("regulator")
    assert controller.step([7.9, 5.9])[1] is lc.Status.UNCERTIFIED
    assert controller.step([9, 0]) == (-1, lc.Status.OUTSIDE)
    assert controller.step([np.nan, 0]) == (-1, lc.Status.INVALID)
    assert controller.step([5, 2])[1] is lc.Status.SAFE and controller.reset([9, 0]) == -1
    with pytest.raises(lc.InputError, match="no lookup"):
        controller.lookup([5, 2], 0)
    with pytest.raises(lc.InputError, match=r"no regulator; add \[ranges\]"):
        lc.open_table(PINNED.with_name("format-1.zarr")).controller("regulator")


def test_the_nominal_kinds_are_as_without_ranges(regulator_of, tmp_path):
    table = regulator_of("buck-range")
    plain = lc.compute_design(table.problem.replace(ranges=None, tolerances=None))
    np.testing.assert_array_equal(lc.build_table(plain, tmp_path / "t", cells=8).modes, table.modes)
    assert "nominal values alone" in lc.export_table(table, tmp_path, controller="tree").warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["buck-boost-range", "flyback-range"])
def test_the_table_holds_the_optimum_of_brute_force(regulator_of, name):
    table = regulator_of(name)
    rng = np.random.default_rng(0)
    regulator = kind_of(table, "regulator").law.regulator
    changes = input_changes(table.problem)
    A, drift, Q, P, switching_weight, basis = (part[5] for part in regulator.regions)
    horizon = regulator.timing.horizon
    m = len(A)

    def cost(e, last, modes):
        if table.problem.hardware.delay:
            e = A[last] @ e + drift[last]
        total = 0
        for k, u in enumerate(modes, 1):
            e = A[u] @ e + drift[u]
            total += switching_weight * changes[last, u]
            last = u
            total += e @ (P if k == horizon else Q) @ e
        return total

    for _ in range(12):
        cell = rng.integers(1, np.array(regulator.mode.shape[1:-1]) - 1)
        last = rng.integers(m)
        cell[0] = regulator.mode.shape[1] // 2 + rng.integers(-8, 8)
        centre = [
            np.flatnonzero(row == k).mean() - 127.5
            for row, k in zip(regulator.gains.cell_of, cell, strict=True)
        ]
        best = min(
            itertools.product(range(m), repeat=horizon),
            key=lambda modes: cost(basis @ centre, last, modes),
        )
        solver = RegionSolver(table.problem, regulator.regions, horizon, 5)
        assert (
            regulator.mode[5, *cell, last]
            == best[0]
            == solver.best_modes(np.array([centre]), np.array([last]))[0]
        )


@pytest.mark.slow
def test_stated_limits_decide_the_verdict(design_of, tmp_path):
    problem = design_of("led-range").problem.replace(max_error=[0.02], max_ripple=[0.6])
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=8)
    assert lc.write_report(table, tmp_path / "r.html").passed and table.warnings == []
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "A step of Vf" in page and "<strong>simulated</strong>, not proven" in page
    table = lc.build_table(
        lc.compute_design(problem.replace(max_error=[1e-5])), tmp_path / "t", cells=8
    )
    (failure,) = lc.verify_table(table, runs=20).failures
    assert "mean error of i reaches" in failure and "max_error is 1e-05" in table.warnings[0]


def test_the_pinned_regulator_still_reads_and_its_ranges_cannot_be_widened(tmp_path):
    table = lc.open_table(PINNED)
    x, _ = drive(table.controller(), table.problem, np.zeros(2), 800, Rload=20)
    assert table.check_proof().valid and x[400:, 0].mean() == pytest.approx(5, rel=0.005)
    group = zarr.open_group(shutil.copytree(PINNED, tmp_path / "t"), mode="r+")
    problem = group.attrs["problem"]
    problem["ranges"]["Vin"] = [10, 16]
    group.attrs["problem"] = problem
    assert "the proof is invalid at cell" in lc.verify_table(tmp_path / "t").failures[0]
