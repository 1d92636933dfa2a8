import csv
import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.grid.counts import look_up_counts
from lcmpc_explicit.controllers.nominal.counts import make_counts
from lcmpc_explicit.controllers.nominal.vectors import count_vectors, state_vectors
from tests.export.cortex import Cortex
from tests.export.shapes import most_cycles
from tests.support.kinds import kind_of
from tests.support.plants import random_design

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror"]
SANITIZE = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
KINDS = ["tree", "certified", "nearest", "guarded"]


def need(*tools):
    for tool in tools:
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")


def shell(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


@pytest.fixture(scope="module")
def tables(table_of, tmp_path_factory):
    adc = lc.Adc(gain=[0.0131, 0.0027], offset=[-1, -0.3], bits=12)
    rough = lc.load_problem("buck-boost").replace(
        hardware=lc.Hardware(delay=1, adc=adc), name="x */ #error ??/\n\\"
    )
    designs = {"rough": (lc.compute_design(rough), 70), "line": (random_design(3, 1), 50)}
    built = {
        k: lc.build_table(d, tmp_path_factory.mktemp("t"), cells=c) for k, (d, c) in designs.items()
    }
    return built | {"plain": table_of("buck-boost"), "basin": table_of("cuk", 10)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["plain", "rough", "line", "basin"])
def test_c_is_clean_and_equals_python_on_host_and_cortex(tables, tmp_path, name, kind):
    table = tables[name]
    export = lc.export_table(table, tmp_path, controller=kind)
    shell(tmp_path, "cc", *STRICT, *SANITIZE, "lcmpc.c", "selftest/lcmpc_selftest.c", "-o", "test")
    shell(tmp_path, "./test")
    result = lc.verify_export(table, tmp_path, samples=300, runs=4)
    assert result.closed_loop
    assert result.passed or result.coverage == 0
    need("arm-none-eabi-gcc")
    controller = kind_of(table, kind).law
    x, phase = state_vectors(controller.grid, table.problem.period, 60)
    memory = np.full((60, controller.memory_size), -1, np.int8)
    mode, status = controller.decide(x.astype(float), phase, memory)
    # Without its plan, the guard proves nothing.
    expected = np.column_stack([mode, np.maximum(status, kind == "guarded")]).tolist()
    for optimise in ("-Os", "-O2"):
        cortex = Cortex(tmp_path, optimise)
        assert cortex.flash <= export.bytes
        assert cortex.ram == 0
        found = [cortex.call("lcmpc_lookup", *case) for case in zip(x, phase, strict=True)]
        assert [list(one[:2]) for one in found] == expected
        generator, rng = kind_of(table, kind).generator(), np.random.default_rng(0)
        assert most_cycles(generator, cortex, rng, 4 if kind == "guarded" else 40) <= export.cycles
    assert kind == "guarded" or name == "basin" or max(one[2] for one in found) <= 250


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "rough", "line"])
def test_counts_land_in_the_cell_of_their_state(tables, name):
    controller = kind_of(tables[name], "certified").law
    counts = make_counts(controller)
    q, phase = count_vectors(counts, tables[name].problem.period, 20_000)
    q = np.minimum(q, counts.top)
    x = q * counts.gain + counts.offset
    found = np.array(look_up_counts(controller, counts, q, phase))
    position = (x - controller.grid.lower) / controller.grid.width
    clear = (np.abs(position - np.round(position)) > 1e-4).all(axis=1)
    assert clear.mean() > 0.95
    np.testing.assert_array_equal(found[:, clear], np.array(controller.decide(x, phase))[:, clear])


@pytest.mark.slow
def test_predictions_follow_the_plant(tables, tmp_path):
    table, rng = tables["rough"], np.random.default_rng(0)
    lc.export_table(table, tmp_path)
    shell(tmp_path, "cc", "-shared", "-fPIC", "lcmpc.c", "-o", "lib.so")
    library, plant, adc = (
        ctypes.CDLL(tmp_path / "lib.so"),
        table.problem.plant,
        table.problem.hardware.adc,
    )
    for q in rng.integers(500, 3500, (40, 2), dtype=np.int32):
        x, u = (q * adc.gain + adc.offset).astype(np.float32), int(q[0] % 4)
        exact, floats, counts = plant.A[u] @ x + plant.b[0, u], x * 0, q * 0
        assert library.lcmpc_predict(x.ctypes, 0, u, floats.ctypes) == 0
        assert library.lcmpc_predict_counts(q.ctypes, 0, u, counts.ctypes) == 0
        np.testing.assert_allclose(floats, exact, atol=1e-5)
        assert (np.abs(counts * adc.gain + adc.offset - exact) <= 0.501 * adc.gain).all()


@pytest.mark.slow
def test_two_controllers_link_into_one_cpp_program(tables, tmp_path):
    need("c++")
    for prefix, kind in (("one", "tree"), ("two", "guarded")):
        lc.export_table(tables["plain"], tmp_path, prefix=prefix, controller=kind)
    (tmp_path / "main.cpp").write_text(
        '#include "one.h"\n#include "two.h"\nint main() { float x[] = {18, 4}; unsigned j; '
        "uint8_t u; return one_start(x, &j) + two_start(x, &j)"
        " + one_lookup(x, j, &u) + one_inputs[2][1]; }"
    )
    shell(tmp_path, "cc", "-c", "one.c", "two.c")
    shell(tmp_path, "c++", "main.cpp", "one.o", "two.o")
    assert shell(tmp_path, "./a.out") == ""


@pytest.mark.slow
def test_edited_c_fails_and_foreign_files_survive(tables, tmp_path):
    table, source = tables["plain"], tmp_path / "lcmpc.c"
    lc.export_table(table, tmp_path)
    source.write_text(source.read_text().replace("if (at0 <= ", "if (at0 < "))
    assert "differs" in lc.verify_export(table, tmp_path).failures[-1]
    source.write_text("mine")
    with pytest.raises(lc.InputError, match="not an export"):
        lc.export_table(table, tmp_path)
    with pytest.raises(lc.InputError, match="identifier"):
        lc.export_table(table, tmp_path, prefix="../x")
    with pytest.raises(lc.InputError, match="this table's problem"):
        lc.verify_export(tables["line"], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tree", "certified"])
@pytest.mark.parametrize("name", ["plain", "rough", "line", "basin"])
def test_verilog_equals_python(tables, tmp_path, name, kind):
    need("iverilog", "yosys")
    assert lc.export_table(tables[name], tmp_path, target="verilog", controller=kind).latency <= 32
    shell(tmp_path, "iverilog", "-g2005", "-o", "tb", "lcmpc.v", "testbench/lcmpc_tb.v")
    assert "PASS" in shell(tmp_path, "vvp", "tb")
    if (name, kind) == ("plain", "tree"):
        assert "SB_RAM40_4K" in shell(tmp_path, "yosys", "-p", "synth_ice40; stat", "lcmpc.v")


@pytest.mark.slow
def test_plain_data_equals_the_lookup(tables, tmp_path):
    table = tables["plain"]
    for target in ("csv", "mat", "csv"):
        lc.export_table(table, tmp_path, target=target, controller="certified")
    rows = np.array(
        [
            row[:5]
            for row in list(csv.reader((tmp_path / "lcmpc.csv").read_text().splitlines()))[1:]
        ],
        float,
    )
    mode, status = table.controller().lookup(rows[:, 1:3], rows[:, 0])
    np.testing.assert_array_equal(rows[:, 3:], np.column_stack([mode, status]))
    np.testing.assert_array_equal(loadmat(tmp_path / "lcmpc.mat")["mode"].ravel(), mode)
