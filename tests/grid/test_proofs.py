import shutil
from dataclasses import replace

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.grid.checker import check_proof
from tests.support.kinds import kind_of
from tests.support.plants import random_design
from tests.support.stress import final_deviations, stress, worst_deviation


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["certified", "tree"])
@pytest.mark.parametrize(
    ("name", "cells"),
    [("two-mode", 64), ("buck-boost", 64), ("boost", 100), ("lab-buck", 64), ("cuk", 10)],
)
def test_claims_hold_on_the_examples(table_of, name, cells, kind):
    assert table_of(name, cells).check_proof(kind).valid
    assert stress(table_of(name, cells), kind, 600)[0] > 300


@pytest.mark.slow
@settings(max_examples=14)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_claims_hold_on_random_plants(tmp_path_factory, seed, n, rough):
    design = random_design(seed, n)
    if rough:
        unit = (design.problem.upper - design.problem.lower) / 500
        hardware = lc.Hardware(
            delay=seed % 2, measurement_error=unit, disturbance=seed % 3 * unit / 4
        )
        design = lc.compute_design(design.problem.replace(hardware=hardware))
    table = lc.build_table(design, tmp_path_factory.mktemp("t"), cells=(200, 40, 16)[n - 1])
    for kind in ("certified", "tree"):
        assert table.check_proof(kind).valid and not table.summary()[kind]["rejected"]
        runs, _ = stress(table, kind, 300, seed)
        assert runs or not table.summary()[kind]["coverage"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "hardware",
    [
        lc.Hardware(delay=1, measurement_error=[0.02, 0.01]),
        lc.Hardware(
            disturbance=[0.002, 0.002], adc=lc.Adc(gain=[0.0125, 0.0025], offset=0, bits=12)
        ),
    ],
)
def test_claims_hold_on_rough_hardware(hardware, tmp_path):
    design = lc.compute_design(lc.load_problem("buck-boost").replace(hardware=hardware))
    table = lc.build_table(design, tmp_path / "t", cells=96)
    assert table.summary()["certified"]["coverage"] > 0.9
    assert stress(table, "certified", 600)[0] == 600
    assert lc.verify_table(table, samples=500, runs=20).passed
    run, controller = lc.simulate(table, [15, 3], steps=50, seed=1), table.controller()
    assert run.summary()["proven"]
    controller.reset([15, 3])
    x, plant = np.array([15.0, 3.0]), design.problem.plant
    for _ in range(1500):
        applied, (mode, status) = controller.mode, controller.step(x)
        u = applied if hardware.delay else mode
        x = plant.A[u] @ x + plant.b[0, u]
        assert status is lc.Status.CERTIFIED
    np.testing.assert_allclose(x, design.cycle.states[controller.phase], atol=0.05)
    for kind in ("certified", "tree"):
        assert table.summary()[kind]["cost_ratio"] < 1.1
        assert (final_deviations(table, kind, 300, 1500) <= 0.05).all()


def test_the_checker_rejects_false_claims_and_names_the_cell(table_of):
    table = table_of("buck-boost")
    design, proof = table.design, kind_of(table, "certified").proof()

    def changed(name, cell, value):
        array = getattr(proof, name).copy()
        array[0, proof.grid.flatten(np.array(cell))] = value
        return check_proof(design, replace(proof, **{name: array}))

    assert changed("mode", (20, 63), 2).cell == (20, 63)  # drives the current past its limit
    assert "constraints" in changed("mode", (20, 63), 2).message
    assert changed("mode", (23, 29), 3).cell == (23, 29)  # holds the cycle's point
    assert changed("mode", (20, 30), 9).cell == (20, 30)
    assert changed("rank", (0, 0), 10**6).cell == (0, 0)  # no mode is safe there
    assert "unproven cell" in changed("rank", (23, 29), -1).message
    assert (
        "rank is too low"
        in check_proof(design, replace(proof, rank=np.minimum(proof.rank, 0))).message
    )
    for field in ({"core": proof.core * 50}, {"core": np.nan}, {"basin": 1e6}, {"gain": 0.0}):
        assert check_proof(design, replace(proof, **field)).cell is not None
    other = replace(design, problem=design.problem.with_parameters({"L": 90e-6}))
    assert "cell (" in check_proof(other, proof).message


@pytest.mark.parametrize("target", ["mode", "plant", "core"])
def test_verify_names_the_cell_of_an_edited_table(table_of, tmp_path, target):
    path = shutil.copytree(table_of("buck-boost").path, tmp_path / "t.zarr")
    group = zarr.open_group(path, mode="r+")
    problem, about = group.attrs["problem"], group.attrs["certified"]
    if target == "mode":
        group["certified/mode"][0, 20, 63] = 2
    elif target == "plant":
        problem["plant"]["A"][2][1][1] = 1.5
        group.attrs["problem"] = problem
    else:
        group.attrs["certified"] = about | {"core": 1e5}
    result = lc.verify_table(path)
    assert not result.passed
    assert "cell (" in result.failures[0]
    with pytest.raises(lc.TableError, match="damaged"):
        lc.open_table(path).controller()


@pytest.mark.slow
def test_the_distance_under_a_disturbance_is_true_and_near_what_runs_reach(design_of, tmp_path):
    problem = design_of("buck-boost").problem.replace(hardware=lc.Hardware(disturbance=0.01))
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=128)
    for kind in ("certified", "tree"):
        proven, seen = table.summary()[kind]["distance"], worst_deviation(table, kind, 1500)
        assert (seen <= proven).all() and (proven <= 5 * seen).all()
