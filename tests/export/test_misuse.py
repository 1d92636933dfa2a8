"""The exports as they are deployed: saturating ADCs, a delay, and any mode in force."""

import csv
import ctypes
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.nominal.counts import make_counts
from tests.export.test_exports import STRICT, shell
from tests.support.kinds import compile_export, kind_of
from tests.test_manual import blocks

ADCS = {"ideal": None, "no headroom": lc.Adc(gain=[50 / 4096, 10 / 4096], offset=0, bits=12)}


@pytest.fixture(scope="module", params=ADCS)
def delayed(request, tmp_path_factory):
    hardware = lc.Hardware(delay=1, adc=ADCS[request.param])
    design = lc.compute_design(lc.load_problem("buck-boost").replace(hardware=hardware))
    return lc.build_table(design, tmp_path_factory.mktemp("t"), cells=96)


@pytest.mark.slow
def test_the_manuals_handler_keeps_its_promise(delayed, tmp_path):
    lc.export_table(delayed, tmp_path)
    (tmp_path / "handler.c").write_text(blocks("docs/deployment.md", "c")[1])
    shell(tmp_path, "cc", *STRICT, "-fPIC", "-O2", "-c", "handler.c", "lcmpc.c")
    sources = [Path(__file__).with_name("bench.c"), "handler.o", "lcmpc.o"]
    shell(tmp_path, "cc", "-O2", "-I.", "-shared", "-fPIC", *sources, "-lm", "-o", "bench.so")
    run, problem = ctypes.CDLL(tmp_path / "bench.so").run, delayed.problem
    plant = [array.ctypes for array in (problem.plant.A, problem.plant.b, problem.upper)]
    x = np.random.default_rng(0).uniform([-5, -1], [55, 11], (20_000, 2))
    outcomes = np.array([run(state.ctypes, k % 4, 600, *plant) for k, state in enumerate(x)])
    assert set(outcomes) == {0, 1}
    assert (outcomes == 1).mean() > 0.4
    assert np.abs(x[outcomes == 1, 0] - 18.3).max() < 2


def test_a_certified_start_allows_for_the_mode_in_force(delayed, tmp_path):
    lc.export_table(delayed, tmp_path)
    controller, plant = kind_of(delayed, "tree").law, delayed.problem.plant
    compiled, counts = compile_export(delayed, "tree", tmp_path)[0], make_counts(controller)
    q = np.random.default_rng(0).integers(counts.top + 1, size=(20_000, 2))
    x = q * counts.gain + counts.offset
    for function, readings in (("start_counts", q), ("start", x)):
        started = x[compiled.call(function, readings, q[:, 0] * 0).status == 0]
        after = np.einsum("uij,kj->kui", plant.A, started) + plant.b[0]
        assert len(started) > 5000 and (after >= 0).all() and (after <= [50, 10]).all()
    controller = delayed.controller("tree")
    assert controller.reset([18, 9.6], mode=2) == -1  # that mode adds 0.7 A
    assert controller.reset([18, 9.6], mode=1) >= 0


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("total[i] += A[applied][i][k] * x[k]", "total[i] += A[0][i][k] * x[k]"),
        (
            "<= LCMPC_UNCERTIFIED) *phase = j;\n    }\n    return",
            "<= 1) *phase = 1;\n    }\n    return",
        ),
        ("if (status <= LCMPC_UNCERTIFIED) *phase = j;", "*phase = 0;"),
        ("if (look_ahead(counts, j, applied, &mode))", "if (0)"),
        ("++state->phase == PERIOD", "state->phase++ == PERIOD"),
        (
            "const int16_t lcmpc_inputs[MODES][LCMPC_INPUTS] = {\n    {0",
            "const int16_t lcmpc_inputs[MODES][LCMPC_INPUTS] = {\n    {1",
        ),
    ],
)
def test_verify_finds_a_fault_in_any_function(delayed, tmp_path, old, new):
    lc.export_table(delayed, tmp_path)
    source = (tmp_path / "lcmpc.c").read_text()
    assert source.count(old) == 1
    (tmp_path / "lcmpc.c").write_text(source.replace(old, new))
    assert not lc.verify_export(delayed, tmp_path, samples=100, runs=1000, steps=30).passed


def test_plain_data_certifies_only_with_the_prediction(table_of, tmp_path):
    table, rng = table_of("buck-delay", 128), np.random.default_rng(0)
    export = lc.export_table(table, tmp_path, target="csv")
    assert export.coverage == 0 and "NOTHING IS PROVEN" in export.warnings[-1]
    with (tmp_path / "lcmpc.csv").open() as file:
        assert {row["status"] for row in csv.DictReader(file)} == {"1", "2"}
    assert "phase + 1" in str(lc.export_table(table, tmp_path, target="mat"))
    t = loadmat(tmp_path / "lcmpc.mat", squeeze_me=True)
    assert t["status"].min() == 1 and "predicted_status" in t["usage"]
    controller = table.controller("tree")
    for k, x in enumerate(rng.uniform([-1, 1], [7, 19], (200, 2))):
        phase, applied = k % 4, k % 3 % 2
        ahead = t["A"][:, :, applied] @ x + t["b"][:, applied, phase]
        cell = ((ahead - t["lower"]) / (t["upper"] - t["lower"]) * t["cells"]).astype(int)
        controller.reset(x, phase=phase, mode=applied)
        found = (t[name][(phase + 1) % 4, *cell] for name in ("mode", "predicted_status"))
        assert tuple(found) == controller.step(x)


@pytest.mark.slow
def test_firmware_can_tell_two_exports_of_one_problem_apart(table_of, tmp_path):
    def macros(name, **options):
        export = lc.export_table(table_of("two-mode", 91), tmp_path / name, **options)
        found = dict(
            re.findall(r"#define LCMPC_(\w+) (\S+)", (tmp_path / name / "lcmpc.h").read_text())
        )
        assert found["CONTROLLER_HASH"] == f"0x{export.controller_hash}u"
        gain, offset = float(found["GAIN_0"]), float(found["OFFSET_0"].strip("()"))
        assert offset + gain * (int(found["TOP_0"]) + 0.5) == pytest.approx(10)
        return found

    plain, small = macros("plain"), macros("small", max_bytes=1500)
    assert plain == macros("again")
    assert plain["CONTROLLER_HASH"] != small["CONTROLLER_HASH"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cells"), [("pol-buck", (24, 60)), ("cuk", 10)])
def test_counts_certify_the_basin_as_floats_do(table_of, tmp_path, name, cells):
    table, rng = table_of(name, cells), np.random.default_rng(0)
    lc.export_table(table, tmp_path)
    controller, design = kind_of(table, "tree").law, table.design
    compiled, counts = compile_export(table, "tree", tmp_path)[0], make_counts(controller)
    q = rng.integers(counts.top + 1, size=(200_000, len(counts.top)))
    x, phase = q * counts.gain + counts.offset, rng.integers(len(design.P), size=len(q))
    z, basin = x - design.cycle.states[phase], table.summary()["tree"]["basin"]
    level = np.einsum("ki,kij,kj->k", z, design.P[phase], z) / basin
    status = compiled.call("lookup_counts", q, phase).status
    assert (level < 1).sum() > 500 and (status[level < 1 - 1e-5] == 0).all()
    assert (status != compiled.call("lookup", x, phase).status).mean() < 1e-4
    assert "NOTHING IS PROVEN" in lc.export_table(table, tmp_path, target="mat").warnings[-1]
