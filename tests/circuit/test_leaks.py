"""Leaks, flying capacitors, and the models whose defaults differ between simulators."""

import ctypes.util
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.circuit.analysis import Probe
from lcmpc_explicit.circuit.modes import find_operation
from lcmpc_explicit.circuit.netlist import read_netlist
from lcmpc_explicit.circuit.network import idealise
from lcmpc_explicit.circuit.ngspice import run_transient

CASES = Path(__file__).parents[1] / "cases/netlists"
LEAK = "Rleak in sw 3Meg"


def text_of(name, old="", new=""):
    text = (CASES / f"{name}.cir").read_text()
    assert old in text
    return text.replace(old, new)


@pytest.fixture
def timed(tmp_path):
    def run(text):
        (tmp_path / "n.cir").write_text(text)
        return lc.import_netlist(
            tmp_path / "n.cir", tmp_path / "n.toml", outputs="v(out)", reference=5, timer=True
        )

    return run


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (LEAK, LEAK, "across S1, through Rleak,"),
        (LEAK, "Rleak 0 sw 100k", "across D1, through Rleak,"),
        (LEAK, "Ra sw tap 90k\nRb tap 0 10k", "across D1, through Ra, Rb,"),
        ("120u", "120u Rser=50m Rpar=20k", "across L1, through L1_Rpar,"),
        ("S1 in sw", "Rd in d 10m\nVs s sw 0\nS1 d s", "across S1, through Rleak,"),
    ],
)
def test_a_leak_is_dropped_with_a_note(timed, old, new, said):
    found = timed(text_of("leaky-switch", old, new))
    assert found.unidirectional == ["iL1"] and not found.warnings
    assert said in " ".join(found.notes)


def test_a_leak_that_matters_is_never_silent(timed):
    kept = timed(text_of("leaky-switch", "3Meg", "500"))
    assert not kept.unidirectional and "Rleak" in kept.derivatives["iL1"]
    assert "rules out light loads" in " ".join(kept.warnings)
    dropped = timed(text_of("leaky-switch", "3Meg", "2k"))
    assert "current in Rleak is left out, though" in " ".join(dropped.warnings)


def test_a_light_load_beside_a_clamp_is_no_leak(stage_of):
    stage = stage_of(text_of("leaky-switch", "R1 out 0 5", "R1 out 0 50k\nD2 0 out dd"))
    assert -1 / (stage.rows[0, 1, 1] * 180e-6) == pytest.approx(50e3)


@pytest.mark.parametrize("keys", ["Roff=1Meg Vrev=40", "Roff=1Meg", "Vrev=40", "Rrev=1"])
def test_each_of_its_keys_selects_the_ideal_diode(stage_of, keys):
    stage = stage_of(text_of("ideal-diode", "D(Roff=1Meg Vrev=40)", f"D({keys})"))
    assert (stage.values["D1_drop"], stage.values["D1_R"]) == (0, 1)
    assert "ideal diode, and gets its default Vfwd = 0 V and Ron = 1 ohm" in stage.notes
    assert stage.values.get("D1_BV") == (40 if "Vrev" in keys else None)


def test_a_junctions_keys_beside_the_ideal_ones(stage_of):
    assert "ignores Is" in stage_of(text_of("ideal-diode", "Vrev=40", "Is=1u")).warnings
    junction = stage_of(text_of("ideal-diode", "Roff=1Meg Vrev=40", "BV=40"))
    assert junction.values["D1_drop"] > 0.7 and "ideal diode" not in junction.notes


@pytest.mark.parametrize(
    ("keys", "said"), [("Kp=20", ["Vto"]), ("Vt0=2", ["Kp"]), ("Vto=2 Kp=20", [])]
)
def test_a_vdmos_without_its_threshold_or_its_gain(stage_of, keys, said):
    text = text_of(
        "leaky-switch", "S1 in sw gate 0 fet", f"M1 in gate sw m\n.model m VDMOS({keys})"
    )
    notes = stage_of(text.replace("Vg gate 0", "Vg gate sw")).notes
    assert [key for key in ("Vto", "Kp") if f"{key} is left out of the model m" in notes] == said


def three_levels(tmp_path, text, reference):
    (tmp_path / "n.cir").write_text(text)
    network = idealise(read_netlist(tmp_path / "n.cir", ()), 1e-6, {"out", "top", "bot"})
    probes = [Probe(("out", "0")), Probe(("top", "bot"))][: len(reference)]
    return find_operation(network, probes, np.array(reference))


@pytest.mark.parametrize("resistor", ["Rd out sw 10k", "Rd out sw 500", "Rd top bot 100k", ""])
def test_a_resistor_does_not_unbalance_a_flying_capacitor(tmp_path, resistor):
    found = three_levels(tmp_path, text_of("three-level", "Rd out sw 10k", resistor), [12.5])
    assert found.x == pytest.approx([25, 0.125, 12.5], rel=0.01)
    assert [share for _, share in found.pattern[:4]] == pytest.approx([0.25] * 4, abs=0.005)


def test_an_output_may_set_a_flying_capacitor(tmp_path):
    found = three_levels(tmp_path, text_of("three-level"), [12.5, 20])
    assert found.x == pytest.approx([20, 0.125, 12.5], rel=0.01)


def test_the_outer_pair_of_a_flying_capacitor_may_have_dead_time(stage_of):
    text = text_of("flying-capacitor", "PULSE(0 1 0 1n 1n 2u 8u)", "PULSE(0 1 .2u 1n 1n 1.6u 8u)")
    assert stage_of(text, 12).inputs == ["S1", "S2"]


@pytest.mark.slow
def test_three_levels_behind_buffers_import(imported):
    cycle = lc.compute_design(imported(text_of("three-level"), "v(out)", 12.5, 1e-6)).cycle
    assert cycle.states.mean(axis=0)[[0, 2]] == pytest.approx([25, 12.5], rel=0.02)


@pytest.mark.skipif(not ctypes.util.find_library("ngspice"), reason="no libngspice")
def test_ngspice_follows_relative_paths_and_leaves_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("b3v33check.log").write_text("mine")
    Path("load.inc").write_text("R1 out 0 5\n")
    lines = text_of("log-file", "R1 out 0 5", ".include load.inc").splitlines()
    rows = run_transient(lines, ["out"], 1e-5, 3, {}, lambda _: {0: {}})
    assert rows[-1, 1] > 0 and Path.cwd() == tmp_path
    assert Path("b3v33check.log").read_text() == "mine" and len(list(tmp_path.iterdir())) == 2
