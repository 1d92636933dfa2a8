import ctypes.util
import json
import subprocess
import sys
from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main

pytestmark = pytest.mark.skipif(not ctypes.util.find_library("ngspice"), reason="no libngspice")
CASES = Path(__file__).parents[1] / "cases"
BUCK, BOOST = CASES / "sync-buck.net", CASES / "diode-boost.cir"


def build(folder, netlist, reference, cells, **changes):
    path = folder / "p.toml"
    lc.import_netlist(netlist, path, sample_time=2e-6, outputs="v(out)", reference=reference)
    problem = lc.load_problem(path).replace(**changes)
    return lc.build_table(lc.compute_design(problem), folder / "t", cells=cells)


@pytest.fixture(scope="module")
def boost(tmp_path_factory):
    return build(tmp_path_factory.mktemp("boost"), BOOST, 24, [96, 128])


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 1])
def test_every_kind_runs_the_circuit_as_it_does_the_model(delay, tmp_path, monkeypatch):
    monkeypatch.setattr("lcmpc_explicit.controllers.block.search._WORK", 2e6)
    table = build(
        tmp_path, BUCK, 5, [48, 192], hardware=lc.Hardware(delay=delay), modes=[1] * 3 + [0] * 4
    )
    for kind in ("tree", "certified", "nearest", "guarded", "block"):
        run = lc.simulate_netlist(table, BUCK, [1, 3], controller=kind, steps=700)
        found = run.summary()
        assert run.passed and not run.warnings and max(found["residual"]) < 1e-4
        assert found["own_text"] and "for L1, L1_Rser this check shares" in found["reading"]
        assert found["proven_samples"] == 700 * (kind != "nearest")
        assert found["mean_output"][0] == pytest.approx(12 * 3 / 7 * 2.5 / 2.6, rel=0.005)


@pytest.mark.slow
def test_a_real_diode_conducts_throughout(boost, tmp_path):
    run = lc.simulate_netlist(boost, BOOST, steps=2000)
    assert run.passed and run.summary()["mean_output"][0] == pytest.approx(24, rel=0.02)
    assert run.states[:, 0].min() > 0 and set(run.status) == {lc.Status.CERTIFIED}
    run.to_csv(tmp_path / "run.csv")
    assert len((tmp_path / "run.csv").read_text().splitlines()) == len(run.time) + 1


@pytest.mark.slow
def test_it_says_where_circuit_and_model_part(boost, tmp_path):
    (tmp_path / "other.cir").write_text(BOOST.read_text().replace("100u", "70u"))
    run = lc.simulate_netlist(boost, tmp_path / "other.cir", [2.4, 24], steps=100)
    assert any("parts from the model" in line and "iL1 ends" in line for line in run.warnings)
    light = lc.Scenario(changes=[(1e-4, {"Rload": 1000})])
    run = lc.simulate_netlist(boost, BOOST, [2.4, 24], steps=1500, scenario=light)
    assert not run.passed and run.warnings


@pytest.mark.slow
def test_equations_written_by_hand_meet_their_netlist(regulator_of, capsys):
    words = ["simulate", regulator_of("buck-range").path, "--netlist", str(BUCK), "--json"]
    assert (
        main([*words, "--set", "Rload=5", "--step", "Rload=2@1ms", "--step", "Vin=11@1.2ms"]) == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["matches"] == {"v": "vC1", "i": "iL1", "s": "S1"}
    assert abs(found["mean_error"][0]) < 0.025 and max(found["residual"]) < 1e-3
    assert found["proven_samples"] == found["steps"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "D1_drop=1"], "edit its model"),
        (["--step", "L1=50u@1ms"], "only resistors and sources"),
        (["--probes", "iL1"], "one of the second for each"),
        (["--vary", "L1=10%"], "one run"),
    ],
)
def test_bad_flags(boost, flags, message, capsys):
    assert main(["simulate", boost.path, "--netlist", str(BOOST), *flags]) == 2
    assert message in capsys.readouterr().err


def test_it_says_how_to_get_ngspice(boost, monkeypatch, tmp_path):
    monkeypatch.setenv("NGSPICE_LIBRARY_PATH", str(tmp_path / "none.so"))
    with pytest.raises(lc.InputError, match="apt install libngspice0"):
        lc.simulate_netlist(boost, BOOST)


@pytest.mark.slow
def test_the_exported_c_starts_a_real_circuit(table_of, tmp_path):
    table = table_of("buck-boost", 128)
    lc.export_table(table, tmp_path)
    driver = Path(__file__).parents[2] / "scripts/spice/drive.py"
    found = json.loads(subprocess.check_output([sys.executable, driver, table.path, tmp_path]))
    assert found["start"] == pytest.approx([5, 0.05], abs=0.01)
    assert found["worst_status"] == 0
    assert found["circuit_mean"][0] == pytest.approx(found["model_mean"][0], rel=0.02)


@pytest.mark.slow
def test_the_regulator_holds_a_lossy_circuit_through_a_load_step(regulator_of, tmp_path):
    table, folder = regulator_of("buck-boost-range"), Path(__file__).parents[2] / "scripts/spice"
    lc.export_table(table, tmp_path)
    words = [folder / "drive.py", table.path, tmp_path, "--netlist", folder / "load-step.cir"]
    found = json.loads(subprocess.check_output([sys.executable, *words, "--steps", "2400"]))
    assert found["worst_status"] == lc.Status.SAFE
    assert [mean[0] for mean in found["means"][1:]] == pytest.approx([18.2] * 7, rel=0.005)
    assert found["means"][-1][1] > 1.5 * found["means"][3][1]


@pytest.mark.slow
def test_a_models_log_stays_out_of_the_working_folder(boost, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logging = (CASES / "netlists/log-file.cir").read_text().splitlines()[-4:]
    Path("more.inc").write_text("\n".join(logging).replace(" gate ", " drv "))
    Path("n.cir").write_text(BOOST.read_text().replace("\n", "\n.include more.inc\n", 1))
    Path("b3v33check.log").write_text("mine")
    run = lc.simulate_netlist(boost, "n.cir", [2.4, 24], steps=20)
    assert run.summary()["own_text"] and "M9" not in run.summary()["reading"]
    assert Path("b3v33check.log").read_text() == "mine" and len(list(tmp_path.iterdir())) == 3
