import ctypes.util
import json
import subprocess
import sys
from pathlib import Path

import pytest

import lcmpc_explicit as lc


@pytest.mark.skipif(not ctypes.util.find_library("ngspice"), reason="libngspice is not installed")
def test_the_exported_c_starts_a_real_circuit(table_of, tmp_path):
    table = table_of("buck-boost", 128)
    lc.export_table(table, tmp_path)
    driver = Path(__file__).parents[1] / "scripts/spice/drive.py"
    found = json.loads(subprocess.check_output([sys.executable, driver, table.path, tmp_path]))
    assert found["start"] == pytest.approx([5, 0.05], abs=0.01)
    assert found["worst_status"] == 0
    assert found["circuit_mean"][0] == pytest.approx(found["model_mean"][0], rel=0.02)


@pytest.mark.skipif(not ctypes.util.find_library("ngspice"), reason="libngspice is not installed")
def test_the_regulator_holds_a_lossy_circuit_through_a_load_step(regulator_of, tmp_path):
    table, folder = regulator_of("buck-boost-range"), Path(__file__).parents[1] / "scripts/spice"
    lc.export_table(table, tmp_path)
    words = [folder / "drive.py", table.path, tmp_path, "--netlist", folder / "load-step.cir"]
    found = json.loads(subprocess.check_output([sys.executable, *words, "--steps", "2400"]))
    assert found["worst_status"] == lc.Status.SAFE
    assert [mean[0] for mean in found["means"][1:]] == pytest.approx([18.2] * 7, rel=0.005)
    assert found["means"][-1][1] > 1.5 * found["means"][3][1]
