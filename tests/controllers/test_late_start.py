"""With a delay, a first CERTIFIED covers the present state and the sample in force, by every route.

The boost of tests/cases/late-start.toml is simulated here from its own equations.
"""

from functools import cache

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.nominal.start import start_test
from tests.export.cortex import Cortex
from tests.export.shapes import most_cycles
from tests.export.test_exports import SANITIZE, STRICT, need, shell
from tests.support.kinds import compile_export, kind_of

CERTIFIED = lc.Status.CERTIFIED
# The first peaks at 6.45 A within the sample, and the second is already past the limit of 6 A.
LATE = [([23.4, 5.98], 8), ([23.4, 6.9], 1)]
LOWER, UPPER, ERROR = np.array([[12, 0], [26, 6], [0.01, 0.005]])
GAIN, OFFSET = np.array([[0.008, 0.002], [0, -1]])
STEPS, DEAD = 800, 8  # in a sample, and in a dead time


@cache
def flows(s):
    """The maps of ``[v, i, 1]`` over each whole number of steps with the switch at ``s``."""
    rows = [[-1 / 12, 1 - s, 0], [s - 1, -0.2, 12], [0, 0, 0]] / np.array([[22e-6], [47e-6], [1]])
    return expm(rows * np.linspace(0, 10e-6, STEPS + 1)[:, None, None])


def play(x, mode, rng):
    """The states after a sample, and which broke a limit in it. Each edge is on time or late."""
    z, broken = np.column_stack([x, np.ones(len(x))]), np.zeros(len(x), bool)
    late = DEAD * rng.integers(2, size=(2, len(x))) * (mode > 0)
    rises, falls = np.minimum(STEPS // 2 + np.outer([-1, 1], mode) * STEPS // 32 + late, STEPS)
    for s, steps in ((0, rises), (1, falls - rises), (0, STEPS - falls)):
        path = np.einsum("tkij,kj->tki", flows(s)[np.outer(range(13), steps) // 12], z)
        broken |= ((path[..., :2] < LOWER) | (path[..., :2] > UPPER)).any(axis=(0, 2))
        z = path[-1]
    return z[:, :2], broken


def read(x, rng):
    """Counts with the error at a bound, from an ADC that truncates."""
    seen = x + ERROR * rng.choice([-1, 1], x.shape)
    return np.clip(np.floor((seen - OFFSET) / GAIN), 0, 4095).astype(int)


@pytest.fixture(scope="module")
def table(table_of):
    return table_of("late-start", 256)


@pytest.fixture(scope="module", params=["certified", "tree"])
def c(request, table, tmp_path_factory):
    """The exported C of each kind."""
    lc.export_table(table, folder := tmp_path_factory.mktemp("c"), controller=request.param)
    return compile_export(table, request.param, folder)[0]


def test_a_reading_that_passes_the_test_keeps_the_limits_through_the_sample(design_of):
    test, rng = start_test(design_of("late-start").problem), np.random.default_rng(0)
    x, mode = rng.uniform(LOWER - 0.3, UPPER + 0.3, (10_000, 2)), rng.integers(17, size=10_000)
    passes, broken = test.passes(read(x, rng) * GAIN + OFFSET, mode), play(x, mode, rng)[1]
    assert not (passes & broken).any()
    assert passes[~broken].mean() > 0.85
    assert not any(test.passes(np.array([x]), np.array([mode]))[0] for x, mode in LATE)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["certified", "tree"])
def test_python_refuses_a_late_start(table, kind):
    controller, system = table.controller(kind), lc.io_system(table, controller=kind)
    plant = table.problem.plant
    for x, mode in LATE:
        if kind == "certified":  # The prediction alone would pass.
            assert controller.lookup(plant.A[mode] @ x + plant.b[0, mode], 0)[1] is CERTIFIED
        controller.reset(x, phase=0, mode=mode)
        assert controller.step(x)[1] is not CERTIFIED
        assert system.output(0, [0, mode + 1], x)[-1] != CERTIFIED
    controller.reset([20, 3])
    controller.step([20, 3])
    controller.mode = 8 if controller.mode != 8 else 7  # The answer was not applied.
    assert controller.step(LATE[0][0])[1] is not CERTIFIED


@pytest.mark.slow
@pytest.mark.parametrize("route", ["control", "counts", "floats"])
def test_no_run_through_the_c_breaks_a_limit_or_loses_its_status(c, route):
    rng, runs = np.random.default_rng(0), 4000
    x, applied = rng.uniform(LOWER - 1, UPPER + 1, (runs, 2)), rng.integers(17, size=runs)
    x[:2], applied[:2] = zip(*LATE, strict=True)
    phase, proven = np.zeros(runs, int), np.zeros(runs, bool)
    state, plan = np.zeros((runs, 4), "i4"), c.blank_memory(runs)
    c.call("init", read(x, rng), phase, None, state)
    for step in range(8):
        q = read(x, rng)
        y = q * GAIN + OFFSET if route == "floats" else q
        if route == "control":
            mode, status, _ = c.call("control", q, phase, applied, state)
            is_certified = status == CERTIFIED
        else:  # as the header describes the parts
            mode, status = c.step(y, phase, applied, plan)
            is_certified = (status == CERTIFIED) & (proven | c.may_start(y, applied))
        if step == 0:
            started = c.call("start" if y is not q else "start_counts", y, phase).status == 0
            assert started.any() and is_certified[started].all()
        x, broken = play(x, applied, rng)
        assert is_certified[proven].all() and not broken[is_certified].any()
        proven, applied = is_certified, np.where(mode < 0, applied, mode)
    assert proven.mean() > 0.1


@pytest.mark.slow
def test_a_run_that_is_certified_is_not_tested_again(table, c):
    """Each run is shown a second reading that could not start one."""
    rng = np.random.default_rng(0)
    state, zeros = np.zeros((5000, 3), "i4"), np.zeros(5000, int)
    first, second = (read(rng.uniform(LOWER - 1, UPPER + 1, (5000, 2)), rng) for _ in range(2))
    c.call("init", first, zeros, None, state)
    mode, status, _ = c.call("control", first, zeros, zeros + 7, state)
    mode = np.maximum(mode, 0)
    only_trusted = ~c.may_start(second, mode) & (c.step(second, zeros, mode, None)[1] == CERTIFIED)
    kept = c.call("control", second, zeros, mode, state).status == CERTIFIED
    assert (kept == (status == CERTIFIED))[only_trusted].all()
    k = np.flatnonzero(kept & only_trusted)[0]
    readings = np.array([first[k], second[k]]) * GAIN + OFFSET
    controller, system = table.controller(c.kind), lc.io_system(table, controller=c.kind)
    controller.reset(readings[0], phase=0, mode=7)
    assert [controller.step(y)[1] for y in readings] == [CERTIFIED] * 2
    assert system.output(0, system.dynamics(0, [0, 8], readings[0]), readings[1])[-1] == CERTIFIED


@pytest.mark.slow
def test_the_c_tests_again_after_an_answer_that_was_not_applied(c):
    state = np.zeros((1, 4), "i4")

    def control(x, mode):
        q = np.round((np.array([x]) - OFFSET) / GAIN).astype(int)
        return c.call("control", q, [0], np.array([mode]), state)

    c.call("init", np.zeros((1, 2), int), [0], None, state)
    first = control([20, 2.5], 7)
    assert first.status[0] == CERTIFIED
    assert control(LATE[0][0], 8 if first.mode[0] != 8 else 7).status[0] != CERTIFIED


@pytest.mark.slow
def test_the_exports_pass_their_own_tests_and_keep_their_budgets(table, tmp_path):
    passes_its_own_tests(table, "tree", tmp_path)


def passes_its_own_tests(table, kind, tmp_path):
    need("iverilog", "arm-none-eabi-gcc")
    export = lc.export_table(table, tmp_path, controller=kind)
    shell(tmp_path, "cc", *STRICT, *SANITIZE, "lcmpc.c", "selftest/lcmpc_selftest.c", "-o", "test")
    shell(tmp_path, "./test")
    assert lc.verify_export(table, tmp_path, samples=100, runs=4).passed
    generator, rng = kind_of(table, kind).generator(), np.random.default_rng(0)
    for level in ("-O2", "-Os"):
        cortex = Cortex(tmp_path, level)
        most = most_cycles(generator, cortex, rng, 20)
        assert cortex.flash <= export.bytes and most <= export.cycles
    lc.export_table(table, tmp_path, controller=kind, target="verilog")
    shell(tmp_path, "iverilog", "-g2005", "-o", "tb", "lcmpc.v", "testbench/lcmpc_tb.v")
    assert "PASS" in shell(tmp_path, "vvp", "tb")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("lcmpc.v", "!(trusted || may_start)", "!may_start"),
        ("lcmpc.v", "may_start <= in_box &&", "may_start <= in_box || 0 &&"),
        ("lcmpc.c", "if (!is_covered)", "if (0 && !is_covered)"),
        ("lcmpc.c", "> 0) return 0;\n    } while", "> 0) return 1;\n    } while"),
    ],
)
def test_an_export_without_its_start_test_fails(table, tmp_path, file, old, new):
    lc.export_table(table, tmp_path, target="c" if file == "lcmpc.c" else "verilog")
    source = (tmp_path / file).read_text()
    assert old in source
    (tmp_path / file).write_text(source.replace(old, new))
    if file == "lcmpc.c":
        assert not lc.verify_export(table, tmp_path, samples=100, runs=300, steps=10).passed
    else:
        shell(tmp_path, "iverilog", "-g2005", "-o", "tb", "lcmpc.v", "testbench/lcmpc_tb.v")
        assert "FAIL" in shell(tmp_path, "vvp", "tb")


@pytest.mark.slow
def test_a_mat_file_holds_the_start_test(table, tmp_path):
    lc.export_table(table, tmp_path, target="mat", controller="certified")
    t = loadmat(tmp_path / "lcmpc.mat", squeeze_me=True)
    assert "t.start(:, :, applied + 1)" in t["usage"] and "dead_time" in t["assumptions"]
    for x, mode, passes in [(*LATE[0], False), (*LATE[1], False), ([20, 3], 8, True)]:
        assert (t["start"][:, :, mode] @ [*x, 1] <= 0).all() == passes


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["guarded", "tree"])
def test_without_a_timer_a_state_past_a_limit_does_not_start(table_of, kind, tmp_path):
    """Mode 0 brings 8.1 A back under the limit of 8 A in one sample."""
    table, x = table_of("buck-delay", 128), np.array([[8.1, 12], [7.9, 12]])
    controller, zeros = table.controller(kind), np.zeros(2, int)
    lc.export_table(table, tmp_path, controller=kind)
    c = compile_export(table, kind, tmp_path)[0]
    predicted = c.step(x, zeros, zeros, c.blank_memory(2))[1]
    assert (predicted == CERTIFIED).all() and c.may_start(x, zeros).tolist() == [False, True]
    for state, expected in zip(x, [lc.Status.UNCERTIFIED, CERTIFIED], strict=True):
        controller.reset(state, phase=0, mode=0)
        assert controller.step(state)[1] is expected
