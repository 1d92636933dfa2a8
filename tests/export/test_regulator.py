import ctypes
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.regulator.sensing.reader import nearest_counts
from tests.export.cortex import Cortex
from tests.export.paths import longest_path
from tests.export.test_exports import SANITIZE, STRICT, need, shell
from tests.test_manual import blocks

NAMES = ["buck-range", "buck-boost-range", "flyback-range", "supply-range", "led-range"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_c_and_verilog_pass_their_own_tests(regulator_of, tmp_path, name):
    need("cc", "c++", "iverilog", "arm-none-eabi-gcc")
    export = lc.export_table(regulator_of(name), tmp_path)
    shell(tmp_path, "cc", *STRICT, *SANITIZE, "lcmpc.c", "selftest/lcmpc_selftest.c", "-o", "test")
    shell(tmp_path, "./test")
    shell(tmp_path, "c++", "-Wall", "-Werror", "-fsyntax-only", "-x", "c++", "lcmpc.h")
    paths = []
    for optimise in ("-Os", "-O2"):
        cortex = Cortex(tmp_path, optimise)
        assert cortex.ram == 0 and cortex.flash <= export.bytes <= 2**15
        paths.append(longest_path(cortex, "lcmpc_control"))
    assert max(paths) <= export.cycles <= min(1.15 * max(paths), 1.25 * min(paths))
    lc.export_table(regulator_of(name), tmp_path, target="verilog")
    shell(tmp_path, "iverilog", "-g2005", "-o", "tb", "lcmpc.v", "testbench/lcmpc_tb.v")
    assert "PASS: 2000 vectors" in shell(tmp_path, "vvp", "tb")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "start"), [("buck-range", [0, 0]), ("buck-boost-range", [5, 1])])
def test_a_cortex_equals_python_in_closed_loop(regulator_of, tmp_path, name, start):
    need("arm-none-eabi-gcc")
    table = regulator_of(name)
    lc.export_table(table, tmp_path)
    run, cortex = lc.simulate(table, start, steps=500), Cortex(tmp_path)
    cortex.init()
    found = np.array(
        [cortex.control("lcmpc_control_float", x, 0) for x in run.states[:-1].astype("f4")]
    )
    np.testing.assert_array_equal(found[:, :2].T, [run.modes, run.status])
    assert found[:, 2].max() <= 350
    cortex.init()
    counts = nearest_counts(table.problem, run.states[:50]).astype("i4")
    assert [cortex.control("lcmpc_control", row, 0)[0] for row in counts] == run.modes[:50].tolist()
    assert cortex.cycles <= longest_path(cortex, "lcmpc_control")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["buck-range", "supply-range"])
def test_verify_runs_the_c_and_notices_an_edit(regulator_of, tmp_path, name):
    table, source = regulator_of(name), tmp_path / "lcmpc.c"
    lc.export_table(table, tmp_path)
    assert lc.verify_export(table, tmp_path, runs=50).passed
    source.write_text(source.read_text().replace("other == 255 ? wanted : other", "wanted"))
    (tmp_path / "selftest/lcmpc_selftest.c").write_text("int lcmpc_selftest(void) { return 0; }")
    assert "differs from Python" in lc.verify_export(table, tmp_path, runs=50).failures[0]


@pytest.mark.slow
def test_a_flash_budget(regulator_of, tmp_path):
    table = regulator_of("buck-range")
    export = lc.export_table(table, tmp_path, max_bytes=8192)
    assert Cortex(tmp_path).flash <= export.bytes <= 8192 and export.coverage > 0.85
    assert lc.verify_export(table, tmp_path, runs=50).data_sheet["mean_error"][0] < 0.025
    with pytest.raises(lc.NoSolutionError, match=r"the least is \d+ bytes"):
        lc.export_table(table, tmp_path, max_bytes=2000)
    with pytest.raises(lc.InputError, match="no plain lookup"):
        lc.export_table(table, tmp_path, target="csv")


@pytest.mark.slow
def test_the_manuals_handler_runs_a_regulator(regulator_of, tmp_path):
    table, rng = regulator_of("flyback-range"), np.random.default_rng(0)
    lc.export_table(table, tmp_path)
    (tmp_path / "handler.c").write_text(blocks("docs/deployment.md", "c")[1])
    bench = Path(__file__).with_name("bench.c").read_text().replace("x[i] < 0 ||", "x[i] < -1 ||")
    (tmp_path / "bench.c").write_text(bench)
    shell(
        tmp_path,
        "cc",
        "-O2",
        "-shared",
        "-fPIC",
        "bench.c",
        "handler.c",
        "lcmpc.c",
        "-lm",
        "-o",
        "b.so",
    )
    run, outcomes = ctypes.CDLL(str(tmp_path / "b.so")).run, []
    plant = table.problem.with_parameters({"Vin": 60, "R": 40}).plant
    for x in rng.uniform([-4, -3], [20, 6], (3000, 2)):
        outcomes.append(
            run(
                x.ctypes,
                int(rng.integers(2)),
                400,
                plant.A.ctypes,
                plant.b.ctypes,
                table.problem.upper.ctypes,
            )
        )
    assert set(outcomes) == {0, 1} and sum(outcomes) > 900
