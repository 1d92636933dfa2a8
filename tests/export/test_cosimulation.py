"""A run against a netlist is compared with the model's run, or says that it was not."""

import ctypes.util

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.verify.circuit import CircuitRun, Waveforms
from tests.sealing import TABLES

# An RL load on a half bridge. It settles in far fewer samples than ngspice runs by default.
NETLIST = """* chopper
V1 in 0 12
S1 in sw high 0 fet
S2 sw 0 low 0 fet
L1 sw out 100u
R1 out 0 {load}
V2 high 0 PULSE(0 5 0 10n 10n 4u 8u)
V3 low 0 PULSE(5 0 0 10n 10n 4u 8u)
.model fet SW(Ron=10m Roff=1Meg Vt=2.5)
"""


@pytest.mark.skipif(not ctypes.util.find_library("ngspice"), reason="no libngspice")
def test_a_plant_that_settles_quickly_is_compared_too(imported, tmp_path):
    problem = imported(NETLIST.format(load=10), "i(L1)", 0.6)
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=64)
    assert len(lc.simulate(table, [0.6]).modes) < 400
    for load, passed in ((10, True), (11, False)):
        (tmp_path / "other.cir").write_text(NETLIST.format(load=load))
        run = lc.simulate_netlist(table, tmp_path / "other.cir", [0.6], controller="recommended")
        assert run.passed == passed and len(run.model.modes) == len(run.modes) == 400
    assert run.summary()["departure"] == pytest.approx([6 / 11.01 - 6 / 10.01], abs=0.02)


def circuit_run(steps, model_steps, shift=0.0, unmodelled=()):
    """A stand-in for the circuit, which follows the model but for a shift of its states."""
    table = lc.open_table(TABLES / "format-2.zarr")
    run, model = (lc.simulate(table, [1, 1], steps=count) for count in (steps, model_steps))
    x = run.states + shift
    waveforms = Waveforms(run.time, x, x, run.modes, run.status)
    bench = Bench(table.problem, None, 0)
    return CircuitRun("c.cir", {}, bench, model, waveforms, steps, list(unmodelled))


def test_a_model_that_stops_early_fails_the_run_aloud():
    run = circuit_run(40, 20)
    assert not run.passed and run.summary()["departure"] is None
    assert "NOT COMPARED" in str(run) and "was not compared" in " ".join(run.warnings)


@pytest.mark.parametrize("steps", [2, 40])
def test_short_runs_and_references_of_zero_are_compared(steps):
    assert not np.any(circuit_run(steps, steps).model.design.problem.reference)
    assert circuit_run(steps, steps).passed
    assert not circuit_run(steps, steps, shift=1.0).passed


def test_a_change_that_the_model_lacks_is_named():
    assert "no parameter Rload" in " ".join(circuit_run(40, 40, unmodelled=["Rload"]).warnings)
