from dataclasses import replace

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import JumpEnclosure, enclose
from lcmpc_explicit.controllers.regulator.attempt import Attempt
from lcmpc_explicit.controllers.regulator.shield.checker import check_shield
from lcmpc_explicit.controllers.regulator.shield.game import find_shield
from lcmpc_explicit.controllers.regulator.shield.remedies import RemedySearch
from lcmpc_explicit.geometry.grid import Grid
from tests.support.jumping import JumpingPlants

BUCK = lc.load_problem("buck-range")
ADC = lc.Adc(gain=[9 / 1023, 8 / 1023], offset=[-1, -2], bits=10)  # its rails are the limits
ROUGH = lc.Hardware(delay=1, measurement_error=[0.03, 0.02], disturbance=[0.005, 0.01], adc=ADC)


def shield_of(problem, cells=(600, 180), readings=(600, 60), axis=0, jumps=True):
    grids = (Grid(problem.lower, problem.upper, one) for one in (cells, readings))
    return find_shield(enclose(family_of(problem), jumps=jumps), *grids, axis)


@pytest.fixture(scope="module")
def shield():
    return shield_of(BUCK)


def attack(problem, shield, runs=3000, steps=150):
    """Always take the allowed mode that leads furthest one way. No code of the proof is used."""
    rng = np.random.default_rng(0)
    hardware = problem.hardware
    n = len(problem.lower)
    plants = JumpingPlants(problem, rng)
    plant = problem.plant
    extent = problem.upper - problem.lower
    cells = np.array(shield.reading_grid.cells)
    noise = np.maximum(hardware.measurement_error, 5e-4 * extent) + (
        hardware.adc.gain if hardware.adc else 0
    )

    def holds(runs, x, held):
        index = np.floor(
            (x + noise * rng.choice((-1, 1), x.shape) - problem.lower) / extent * cells
        ).astype(int)
        inside = ((index >= 0) & (index < cells)).all(axis=1)
        lines = runs.reshape(*np.delete(cells, shield.axis), *runs.shape[1:])
        own = lines[*np.delete(index.clip(0, cells - 1), shield.axis, axis=1).T, held].reshape(
            len(x), -1, 2
        )
        along = index[:, [shield.axis]]
        return (own[..., 0] <= along) & (along <= own[..., 1]) & inside[:, None]

    x = rng.uniform(problem.lower - noise, problem.upper + noise, (runs, n))
    held = rng.integers(len(plant.A), size=runs) * hardware.delay
    starts = holds(shield.start, x, held)[:, 0]
    x = x[starts]
    held = held[starts]
    aim = rng.normal(size=x.shape) / extent
    plants.begin(len(x))
    for _ in range(steps):
        assert ((x >= problem.lower) & (x <= problem.upper)).all() and (
            x @ problem.H.T <= problem.h
        ).all()
        allowed = holds(shield.allowed, x, held)
        assert allowed.any(axis=1).all()
        images = np.einsum("uij,kj->kui", plant.A, x) + plant.b[0]
        mode = np.where(allowed, np.einsum("kui,ki->ku", images, aim), -np.inf).argmax(axis=1)
        x = plants.step(x, held if hardware.delay else mode)[0][-1]
        x = x + hardware.disturbance * np.sign(aim)
        held = mode * hardware.delay
    return len(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "grids"),
    [
        (BUCK, {}),
        (BUCK, {"cells": (300, 400), "readings": (100, 400), "axis": 1}),
        (BUCK.replace(hardware=ROUGH, H=[[1, 1]], h=[10]), {}),
        (lc.load_problem("buck-boost-range").replace(hardware=lc.Hardware(delay=1)), {}),
    ],
)
def test_no_choice_among_the_allowed_modes_breaks_a_limit(problem, grids):
    shield = shield_of(problem, **grids)
    assert check_shield(problem, shield).valid
    assert attack(problem, shield) > 1500


@pytest.mark.slow
def test_three_states(design_of):
    problem = design_of("twophase-range").problem
    shield = shield_of(problem, (2048, 120, 120), (2048, 40, 40))
    assert check_shield(problem, shield).valid and shield.coverage > 0.7
    assert attack(problem, shield) > 1500


@pytest.mark.parametrize(
    "change",
    [
        {"ranges": {"Vin": (10, 15), "Rload": (1.5, 50)}},
        {"ranges": {"Vin": (10, 14.4), "Rload": (1.5, 500)}},
        {"tolerances": {"L": 0.1, "C": 0.25, "RL": 0.5}},
        {"hardware": lc.Hardware(measurement_error=0.06)},
        {"hardware": lc.Hardware(disturbance=0.02)},
        {"hardware": lc.Hardware(adc=ADC)},
        {"H": [[1, 1]], "h": [9]},
    ],
)
def test_the_checker_rejects_a_wider_claim(shield, change):
    assert check_shield(BUCK, shield).valid
    assert check_shield(BUCK.replace(**change), shield).cell is not None


@pytest.mark.parametrize(
    ("name", "place", "step", "reason"),
    [
        ("allowed", (50, 0, 1, 1), 30, "can then leave"),
        ("allowed", (50, 0, 0, 1), -5, "has no mode"),
        ("start", (50, 0, 1), 1, "nothing is kept"),
        ("start", (0, 0, 1), 9, "start"),
        ("start", (0, 0, 1), -1, "16 bits"),
        ("invariant", (150, 0, 1), 9, "cell ("),
        ("invariant", (90, 0, 0), -1, "reaches past the constraints"),
    ],
)
def test_the_checker_rejects_a_changed_shield(shield, name, place, step, reason):
    runs = getattr(shield, name).copy()
    runs[place] += step
    assert reason in check_shield(BUCK, replace(shield, **{name: runs})).message


def test_the_checker_tests_the_enclosure_too(shield, monkeypatch):
    highest = JumpEnclosure.highest
    monkeypatch.setattr(JumpEnclosure, "highest", lambda *given: highest(*given) - 0.02)
    assert "bounds miss the plant" in check_shield(BUCK, shield).message


def test_the_excess_bounds_a_step_of_the_load_half_way_through_a_sample(shield, edited):
    stated = check_shield(BUCK, shield).excess["v <= 8"]
    half = edited("buck-range", {"2 us": "1 us"})
    light, heavy = (half.with_parameters({"Rload": R, "C": 37.6e-6}).plant for R in (50, 1.5))
    x = np.array([8, 3])
    middle = light.A[0] @ x + light.b[0, 0]
    assert 0.7 * stated < (middle - (x + heavy.A[0] @ middle + heavy.b[0, 0]) / 2)[0] <= stated


def test_the_excess_of_held_conditions_bounds_a_finely_sampled_step(edited):
    stated = check_shield(BUCK, shield_of(BUCK, jumps=False)).excess["v <= 8"]
    worst = {"Vin": 14.4, "L": 42.3e-6, "C": 37.6e-6}
    half, whole = (
        edited("buck-range", {"2 us": time}).with_parameters(worst).plant
        for time in ("1 us", "2 us")
    )
    x = np.random.default_rng(0).uniform(BUCK.lower, BUCK.upper, (5000, 2))
    bulge = [
        x @ half.A[u, 0] + half.b[0, u, 0] - (x[:, 0] + x @ whole.A[u, 0] + whole.b[0, u, 0]) / 2
        for u in (0, 1)
    ]
    assert 0.3 * stated < np.max(bulge) <= stated
    strict = BUCK.replace(between_samples=True)
    assert set(check_shield(strict, shield_of(strict)).excess.values()) == {0}


@pytest.mark.slow
def test_a_limit_that_leaves_no_room_is_named():
    tight = Attempt(lc.compute_design(BUCK.replace(upper=[5.6, 6])), None, 1)
    assert "is not SAFE" in tight.proof.fault
    remedy, mended = next(RemedySearch(tight)._good_shields())
    assert remedy.cause == "the limits of v leave too little room"
    assert str(remedy) == "set upper = [7.25, 6] in [constraints]" and not mended.proof.fault
