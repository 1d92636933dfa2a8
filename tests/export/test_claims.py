"""What the exports, `verify`, the report and the manual say that a proof assumes."""

import html
import re
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.words import ALL_ASSUMPTIONS, assumptions
from tests.export.cortex import Cortex
from tests.export.test_exports import SANITIZE, STRICT, need, shell
from tests.support.kinds import compile_export
from tests.test_manual import ROOT, blocks

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(scope="module")
def board():
    """A regulator with a timer, a delay, a diode, and three sensors for two states."""
    return lc.open_table(ROOT / "tables/format-3-pulses.zarr")


def prose(path):
    return " ".join(re.sub(r"(?m)^( \*|//)", "", path.read_text()).split())


def test_the_manual_holds_the_same_list():
    page = (ROOT / "docs/guarantees.md").read_text("utf-8")
    section = page.split("## What the proofs assume\n")[1].split("\n## ")[0]
    rows = re.findall(r"(?m)^\| (.*) \| (.*) \| (.*) \|$", section)[1:]
    assert rows == [(label.capitalize(), *rest) for label, *rest in ALL_ASSUMPTIONS]


@pytest.mark.parametrize(
    ("name", "kind", "said", "unsaid"),
    [
        ("two-mode", "tree", ["nominal values", "no time"], ["gradually", "dead_time", "diode"]),
        ("grid-inverter", "tree", ["locked to the source"], ["in force"]),
        (CASES / "block-delay.toml", "block", ["gradually", "in force", "recovery"], ["no time"]),
        ("twist", "regulator", ["driver's delay", "its range"], ["nominal values"]),
    ],
)
def test_the_list_is_filtered_by_the_problem_and_the_kind(name, kind, said, unsaid):
    text = " ".join(text for _, text in assumptions(lc.load_problem(name), kind).rows)
    assert all(words in text for words in [*said, "sampled together", "None is missed"])
    assert not any(words in text for words in unsaid)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "file"), [("c", "lcmpc.h"), ("verilog", "lcmpc.v")])
def test_a_header_holds_the_list_the_limits_and_the_errors(board, table_of, tmp_path, target, file):
    for table, kind in ((table_of("two-mode"), "tree"), (board, "regulator")):
        lc.export_table(table, tmp_path / kind, controller=kind, target=target)
        header, problem = prose(tmp_path / kind / file), table.problem
        assert all(text in header for _, text in assumptions(problem, kind).rows)
        for name, low, high in zip(problem.plant.states, problem.lower, problem.upper, strict=True):
            assert f"{name} <= {high:g}" in header and f"{name} >= {low:g}" in header
        assert "A limit is on the state, and not on the terminals" in header
    stated = re.search(r"at most: vout (\S+), current (\S+), supply (\S+)\. One count", header)
    assert (np.array(stated.groups(), float) >= board.problem.hardware.measurement_error).all()


def test_an_export_that_proves_nothing_assumes_nothing(table_of, tmp_path):
    lc.export_table(table_of("two-mode"), tmp_path, controller="nearest")
    assert "assumes" not in prose(tmp_path / "lcmpc.h")


@pytest.mark.slow
def test_verify_and_the_report_hold_the_list(table_of, tmp_path):
    result = lc.write_report(table := table_of("two-mode"), tmp_path / "r.html")
    page = html.unescape((tmp_path / "r.html").read_text("utf-8"))
    for _, text in assumptions(table.problem, result.controller).rows:
        assert page.count(text) == str(result).count(text) == 1


@pytest.mark.slow
def test_the_handler_without_a_timer_has_room_for_every_sensor(regulator_of, tmp_path):
    """One interrupt at 5 V, 1 A and a supply of 13 V, with every access to memory checked."""
    lc.export_table(regulator_of("sensed-range"), tmp_path)
    handler = blocks("docs/deployment.md", "c")[1]
    (tmp_path / "main.c").write_text(f"""{handler}
        typedef char has_more_sensors_than_states[LCMPC_READINGS > LCMPC_STATES ? 1 : -1];
        static int latched;
        void read_adc(int32_t *counts)
        {{
            counts[0] = (int32_t)((5 - LCMPC_OFFSET_0) / LCMPC_GAIN_0);
            counts[1] = (int32_t)((1 - LCMPC_OFFSET_1) / LCMPC_GAIN_1);
            counts[2] = (int32_t)((13 - LCMPC_OFFSET_2) / LCMPC_GAIN_2);
        }}
        void latch_gates(const int16_t *switches) {{ latched = switches != 0; }}
        void trip(void) {{}}
        int main(void) {{ enable_converter(0); sample_interrupt(); return !latched; }}
    """)
    shell(tmp_path, "cc", *STRICT, *SANITIZE, "main.c", "lcmpc.c", "-o", "main")
    shell(tmp_path, "./main")


@pytest.mark.slow
def test_a_float_reading_saturates_as_the_adc_does(regulator_of, tmp_path):
    need("arm-none-eabi-gcc")
    table, status = regulator_of("unipolar-board"), lc.Status
    export = lc.export_table(table, tmp_path)
    c, library = compile_export(table, "regulator", tmp_path)
    for reading, expected in [
        ([12, -0.005, 24], status.SAFE),
        ([-0.005, -0.005, 24], status.SAFE),
        ([12, -3e38, 24], status.SAFE),
        ([12, 10.5, 24], status.OUTSIDE),  # The state could be anywhere beyond this rail.
        ([12, 0, -1], status.UNCERTIFIED),  # A supply of 0 is out of its range.
        ([12, -np.inf, 24], status.INVALID),
        ([12, np.nan, 24], status.INVALID),
    ]:
        controller, memory = table.controller("regulator"), c.blank_memory(1)
        controller.reset([12, 0, 24], mode=0)
        mode, first = controller.step([12, 0, 24])
        assert first is status.SAFE and controller.step(reading)[1] is expected
        c.step(np.array([[12.0, 0, 24]]), np.zeros(1, int), np.zeros(1, int), memory)
        with np.errstate(invalid="ignore"):
            found = c.step(np.array([reading]), np.zeros(1, int), np.array([mode]), memory)[1]
        assert found[0] == expected
        assert not library.faults or not np.isfinite(reading).all()  # Both entries match Python.
    shell(tmp_path, "cc", *STRICT, "-c", "lcmpc.c")
    assert all(Cortex(tmp_path, level).flash <= export.bytes for level in ("-O2", "-Os"))
