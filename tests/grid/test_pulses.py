"""The exported C drives a counter with dead time, in a simulation that shares no code with it."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.problem import patterns_of
from tests.support.counter import BOARDS, MANNERS

CASES = Path(__file__).parents[1] / "cases"
RUNS, STEPS = 600, 40
CELLS = {"pulsed-buck": 40, "pulsed-boost": (96, 48), "pulsed-buck-boost": (96, 40)}
DRIVER = """
#include "lcmpc.h"
static lcmpc_state states[%d];
void scale(double *to)
{
    to[0] = LCMPC_GAIN_0, to[1] = LCMPC_GAIN_1, to[2] = LCMPC_OFFSET_0, to[3] = LCMPC_OFFSET_1;
}
unsigned inverted(void) { return LCMPC_INVERTED; }
unsigned levels(void) { return LCMPC_LEVELS; }
unsigned compare(unsigned mode, unsigned input, unsigned top)
{
    return lcmpc_compare(mode, input, top);
}
void control(int count, int first, const int32_t *counts, uint8_t *mode, int32_t *status)
{
    for (int k = 0; k < count; k++) {
        if (first) lcmpc_init(states + k, 0);
        status[k] = lcmpc_control(states + k, counts + 2 * k, mode[k], mode + k);
    }
}
"""


def compiled(table, folder, kind):
    lc.export_table(table, folder, controller=kind)
    (folder / "driver.c").write_text(DRIVER % RUNS)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "driver.c", "lcmpc.c", "-o", "d.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "d.so"))


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def drive(table, library, board, steps, seed=0):
    """Close the loop. Returns the share of CERTIFIED starts, and where those runs end."""
    problem, rng = table.problem, np.random.default_rng(seed)
    m, inputs = problem.plant.u.shape
    compare = np.array(
        [[library.compare(u, k, board.ticks // 2) for k in range(inputs)] for u in range(m)]
    )
    inverted = library.inverted() >> np.arange(inputs) & 1 > 0
    library.scale(pointer(scale := np.zeros((2, 2))))
    x = rng.uniform(problem.lower, problem.upper, (RUNS, 2))
    before, applied = rng.integers(m, size=(2, RUNS))
    manner, status = rng.choice(MANNERS, RUNS), np.zeros(RUNS, np.int32)
    for step in range(steps):
        noise = problem.hardware.measurement_error * rng.choice((-1, 1), x.shape)
        counts = np.round((x + noise - scale[1]) / scale[0]).astype(np.int32)
        mode = applied.astype(np.uint8)
        library.control(RUNS, step == 0, pointer(counts), pointer(mode), pointer(status))
        if step == 0:
            proven = status == lc.Status.CERTIFIED
        assert (status[proven] == lc.Status.CERTIFIED).all()
        acting = applied if problem.hardware.delay else mode
        path, high = board.sample(x, compare[before], compare[acting], inverted, manner)
        if step >= problem.hardware.delay:
            assert ((path >= problem.lower) & (path <= problem.upper))[:, proven].all()
        if problem.conduction or problem.unidirectional:
            least = np.minimum(path[:-1, :, 1], path[1:, :, 1])
            assert (least >= 0)[~high[..., 0] & proven].all()
        x, before, applied = np.where(proven[:, None], path[-1], x), acting, mode
    return proven.mean(), x[proven]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("pulsed-buck", "tree"),
        pytest.param("pulsed-buck", "certified", marks=pytest.mark.slow),
        pytest.param("pulsed-boost", "tree", marks=pytest.mark.slow),
        pytest.param("pulsed-buck-boost", "tree", marks=pytest.mark.slow),
    ],
)
def test_a_certified_run_keeps_the_limits_at_every_tick(table_of, name, kind, tmp_path):
    table = table_of(name, CELLS[name])
    share, ends = drive(table, compiled(table, tmp_path, kind), BOARDS[name], STEPS)
    assert share > 0.5
    assert np.median(ends[:, 0]) == pytest.approx(table.problem.reference[0, 0], rel=0.05)
    assert set(table.check_proof(kind).excess.values()) == {0}


def test_the_header_gives_the_compare_values(table_of, tmp_path):
    library = compiled(table_of("pulsed-buck", 40), tmp_path, "tree")
    assert (library.levels(), library.inverted()) == (16, 0)
    assert [library.compare(u, 0, 1600) for u in (0, 5, 16)] == [1600, 1100, 0]
    assert library.compare(5, 0, 425) == round(425 * 11 / 16)
    assert library.compare(255, 0, 425) == 425
    header = " ".join((tmp_path / "lcmpc.h").read_text().replace("*", "").split())
    assert "either value for 2.5e-08 s" in header and "must be the state itself" in header


@pytest.mark.skipif(not shutil.which("iverilog"), reason="needs Icarus Verilog")
def test_the_verilog_gives_the_same_compare_values(table_of, tmp_path):
    table = table_of("pulsed-buck", 40)
    lc.export_table(table, tmp_path, target="verilog")
    (tmp_path / "top.v").write_text(
        "module top; wire [7:0] value; integer u; lcmpc_controller c(.compare0(value));\n"
        'initial for (u = 0; u < 17; u = u + 1) begin #1 c.mode = u; #1 $display("%0d", value); end'
        "\nendmodule\n"
    )
    subprocess.run(["iverilog", "-o", "top", "top.v", "lcmpc.v"], cwd=tmp_path, check=True)
    found = subprocess.run(["vvp", "top"], cwd=tmp_path, capture_output=True, check=True).stdout
    assert list(map(int, found.split())) == patterns_of(table.problem).compare[:, 0].tolist()


def test_guarded_says_why_it_proves_nothing(table_of, tmp_path):
    export = lc.export_table(table_of("pulsed-buck", 40), tmp_path, controller="guarded")
    assert not export.coverage and "[timer]" in " ".join(export.warnings)


def from_arrays(name, u, **changes):
    """A converter whose first input is that of this board. It can get no regulator."""
    problem, board = lc.load_problem(CASES / f"{name}.toml"), BOARDS[name]
    rows = np.array([board.rates(one[0]) for one in u])
    kept = ("lower", "upper", "reference", "period", "horizon", "Q", "timer")
    settings = {key: getattr(problem, key) for key in kept} | {"R": [0.01] * len(u[0])} | changes
    plant = {"A": rows[..., :2], "b": rows[..., 2], "u": u, "C": [[1, 0]], "states": ["v", "i"]}
    return lc.Problem(**plant, sample_time=board.period, **settings)


def test_a_complementary_input_is_inverted(tmp_path):
    design = lc.compute_design(from_arrays("pulsed-buck", [[0, 1], [1, 0]]))
    table = lc.build_table(design, tmp_path / "t", cells=8, certify=False)
    library = compiled(table, tmp_path, "nearest")
    compare = np.array([[library.compare(u, k, 80) for k in (0, 1)] for u in (*range(17), 255)])
    high = BOARDS["pulsed-buck"].levels(compare, library.inverted() >> np.arange(2) & 1 > 0)
    assert high[:, :-1].mean(axis=0) == pytest.approx(design.problem.plant.u)
    assert (high[:, :-1, 0] != high[:, :-1, 1]).all() and not high[:, -1].any()


@pytest.mark.slow
def test_a_unidirectional_current_never_stops_in_a_delayed_run(tmp_path):
    hardware = lc.Hardware(delay=1)
    problem = from_arrays("pulsed-boost", [[0], [1]], unidirectional=["i"], hardware=hardware)
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=(96, 48))
    share, _ = drive(table, compiled(table, tmp_path, "tree"), BOARDS["pulsed-boost"], STEPS)
    assert share > 0.2
