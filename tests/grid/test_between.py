from dataclasses import replace

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.nominal.excess import excess_under_any_mode
from tests.support.kinds import kind_of
from tests.support.stress import seen_excess


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["certified", "tree"])
@pytest.mark.parametrize(
    ("name", "cells"), [("two-mode", 64), ("buck-boost", 64), ("hidden-ripple", 128), ("cuk", 10)]
)
def test_the_stated_excess_is_true_and_tight(table_of, name, cells, kind):
    table = table_of(name, cells)
    stated = np.array(list(table.summary()[kind]["excess"].values()))
    seen, span = (
        seen_excess(table, kind, 20_000, steps=3),
        table.problem.upper - table.problem.lower,
    )
    assert (seen <= stated).all()
    assert (stated <= np.maximum(3 * seen, 1e-3 * np.tile(span, 2))).all()
    assert (seen <= list(excess_under_any_mode(table.design).values())).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cells"), [("two-mode", 64), ("hidden-ripple", 128)])
def test_the_setting_keeps_the_constraints_at_all_times(design_of, tmp_path, name, cells):
    problem = design_of(name).problem
    problem = problem.replace(upper=[10, 24.6]) if name == "hidden-ripple" else problem
    plain, strict = (
        lc.build_table(
            lc.compute_design(problem.replace(between_samples=on)), tmp_path / f"{on}", cells=cells
        )
        for on in (False, True)
    )
    assert seen_excess(plain, "certified", 5000, steps=3).any()
    rejected = check_proof(strict.design, kind_of(plain, "certified").proof())
    assert "between samples" in rejected.message
    for kind in ("certified", "tree"):
        assert strict.summary()[kind]["coverage"] > 0.05
        assert not any(strict.check_proof(kind).excess.values())
        assert not seen_excess(strict, kind, 5000, steps=3).any()
    guarded, point = strict.controller("guarded"), strict.design.cycle.states[0]
    guarded.reset(point, phase=0)
    assert guarded.step(point)[1] is lc.Status.UNCERTIFIED


def test_no_reading_on_a_rail_is_certified(table_of):
    table, rng = table_of("buck-adc", 128), np.random.default_rng(0)
    adc, counts = table.problem.hardware.adc, rng.integers(4096, size=(4000, 2))
    counts[np.arange(4000), rng.integers(2, size=4000)] = rng.choice([0, 4095], 4000)
    for kind in ("certified", "tree"):
        statuses = table.controller(kind).lookup(adc.offset + adc.gain * counts, 1)[1]
        assert (statuses != lc.Status.CERTIFIED).all()
        assert table.summary()[kind]["coverage"] > 0.94
    assert not lc.simulate(table, [0, 30]).summary()["proven"]
    assert "iL from -2.002441 to 8.002441" in table.warnings[0]


@pytest.mark.parametrize("delay", [0, 1])
def test_the_checker_knows_the_rails_and_the_stated_headroom_is_enough(design_of, tmp_path, delay):
    def bench(room):
        gain = np.array([10, 21]) / (4095 - 2 * room)
        adc = lc.Adc(gain=gain, offset=[-2, -1] - room * gain, bits=12)
        design = design_of("buck-adc")
        return replace(
            design, problem=design.problem.replace(hardware=lc.Hardware(delay=delay, adc=adc))
        )

    table = lc.build_table(bench(1 + delay), tmp_path, cells=64)
    assert not any("headroom" in sentence for sentence in table.warnings)
    proof = kind_of(table, "certified").proof()
    tight = bench(1 + delay)
    adc = tight.problem.hardware.adc
    shifted = lc.Adc(gain=adc.gain, offset=np.array([-2, -1]) + delay * adc.gain, bits=12)
    tight = replace(
        tight, problem=tight.problem.replace(hardware=lc.Hardware(delay=delay, adc=shifted))
    )
    if delay:  # its cells stop a cell short of the constraints, so claim one that does not
        rank, mode = proof.rank.copy(), proof.mode.copy()
        rank[0, 32], mode[0, 32] = 0, 1
        proof = replace(proof, rank=rank, mode=mode)
    assert "rail" in check_proof(tight, proof).message


@pytest.mark.slow
@pytest.mark.parametrize("power", [-146, 120])
def test_the_scale_of_the_weights_changes_no_answer(table_of, tmp_path, power):
    plain, rng = table_of("pol-buck", (24, 60)), np.random.default_rng(0)
    problem, scale = plain.problem, 2.0**power
    design = lc.compute_design(problem.replace(Q=problem.Q * scale, R=problem.R * scale))
    scaled = lc.build_table(design, tmp_path, cells=plain.cells)
    assert scaled.summary()["certified"]["basin"] > 0
    x, phase = rng.uniform(problem.lower, problem.upper, (20_000, 2)), rng.integers(12, size=20_000)
    ours, theirs = (table.controller().lookup(x, phase)[1] == 0 for table in (plain, scaled))
    assert 0.1 < ours.mean() < 0.9
    assert (ours != theirs).mean() < 1e-3
