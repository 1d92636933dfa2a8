"""A run against a netlist is compared with the model's run, or says that it was not."""

import ctypes.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.verify.circuit import CircuitRun, Waveforms, Wiring
from tests.support.sealing import TABLES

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


needs_ngspice = pytest.mark.skipif(not ctypes.util.find_library("ngspice"), reason="no libngspice")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chopper")
    (folder / "a.cir").write_text(NETLIST.format(load=10))
    lc.import_netlist(
        folder / "a.cir", folder / "a.toml", sample_time=2e-6, outputs="i(L1)", reference=0.6
    )
    return lc.build_table(
        lc.compute_design(lc.load_problem(folder / "a.toml")), folder / "t", cells=64
    )


@pytest.fixture
def run_on(table, tmp_path):
    """A run against the chopper, with some of its text replaced."""

    def run(edits):
        text = NETLIST.format(load=10)
        for old, new in edits.items():
            text = text.replace(old, new)
        (tmp_path / "other.cir").write_text(text)
        return lc.simulate_netlist(table, tmp_path / "other.cir", [0.6], steps=100)

    return run


@needs_ngspice
def test_ngspice_reads_the_text_for_itself(run_on):
    """We ignore scale=, and so a deck of our own would pass."""
    run = run_on({"out 0 10": "out 0 10 scale=1.2"})
    assert not run.passed and run.summary()["reading"] == "ngspice read the netlist's own text"


@needs_ngspice
def test_gates_and_states_are_found_inside_subcircuits(run_on):
    edits = {
        "S1 in sw high 0 fet": "S1 in sw high 0 fet\nXU1 high low 0 CHIP",
        "S2 sw 0 low 0 fet": "X2 sw low side\n.subckt side d g\nM1 d g 0 0 own\n"
        ".model own nmos(vto=2 kp=12.5)\n.ends",
        "L1 sw out 100u": "X3 sw out coil m=2\n.subckt coil a b\nL1 a b 200u ic=5\n.ends",
        "V2 high": "*",
        "V3 low": "*",
    }
    run = run_on(edits)
    assert run.passed and not run.warnings and max(run.summary()["residual"]) < 1e-4
    assert run.summary()["reading"] == "ngspice read the netlist's own text, without XU1"


@needs_ngspice
def test_a_bipolar_transistor_is_driven_into_saturation(run_on):
    run = run_on({"S1 in sw high 0 fet": "Q1 sw b in pnp\nXU1 b 0 in CHIP\n.model pnp pnp(br=50)"})
    assert run.passed and run.summary()["own_text"]


@needs_ngspice
def test_a_check_that_shares_our_reading_says_so(run_on):
    run = run_on({"out 0 10": "out 0 {r}\n.param r=5*-k k=-2"})  # which ngspice cannot parse
    assert run.passed and not run.summary()["own_text"]
    assert "shares our reading" in run.warnings[0]


@needs_ngspice
def test_a_capacitor_that_was_left_out_starts_charged(run_on):
    run = run_on({"V1 in 0 12": "V1 raw 0 12\nRs raw in 20m\nCin in 0 80u"})
    assert run.passed and not run.warnings


@needs_ngspice
def test_no_command_is_run(table, tmp_path):
    (tmp_path / ".spiceinit").write_text("echo ran > from-the-folder\n")
    commands = "*# echo ran > from-a-comment\n.control\necho ran > from-the-netlist\n.endc\n"
    (tmp_path / "a.cir").write_text(NETLIST.format(load=10) + commands)
    script = f"import sys; sys.path[0] = {str(Path(lc.__file__).parents[1])!r}; "
    script += "from lcmpc_explicit.cli import main; sys.exit(main(sys.argv[1:]))"
    words = ["simulate", table.path, "--netlist", "a.cir", "--state", "0.6", "--steps", "20"]
    subprocess.run([sys.executable, "-c", script, *words], cwd=tmp_path, check=True)
    assert not list(tmp_path.glob("from-*"))


@needs_ngspice
def test_a_plant_that_settles_quickly_is_compared_too(table, tmp_path):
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
    return CircuitRun("c.cir", Wiring({}, {}), bench, model, waveforms, steps, list(unmodelled))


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
