"""The regulator with a timer or sensors, through every door: Python, C, Verilog and the report."""

import ctypes
from pathlib import Path

import control
import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.regulator.sensing.reader import nearest_counts
from lcmpc_explicit.controllers.regulator.shield.causes import limits_at_rest
from lcmpc_explicit.problem.views import nominal_readings
from lcmpc_explicit.store.reader import Store
from tests.export.cortex import Cortex
from tests.export.paths import longest_path
from tests.export.test_exports import SANITIZE, STRICT, need, shell
from tests.regulator.test_boards import diode_rates, integrate, stretches
from tests.test_manual import blocks

PINNED = Path(__file__).parents[2] / "tables/format-3-pulses.zarr"
LIGHT = lc.Scenario(parameters={"Rload": 100})
# They have, in turn: sensors and a delay, a diode, a set point and no delay, no ranges at all, and
# sensors without a timer.
FORMS = ["twist", "diode-buck", "supply-board", "fixed-board", "sensed-range"]


@pytest.fixture(scope="module")
def pinned():
    return lc.open_table(PINNED)


def test_the_pinned_table_opens_and_regulates(pinned):
    Store(PINNED).audit()
    assert pinned.problem.fingerprint.startswith("825b9496bcb89654")
    assert pinned.check_proof().valid
    for load, stops in ((5, 0), (100, 1)):
        scenario = lc.Scenario(parameters={"Rload": load})
        run = lc.simulate(pinned, [0, 0], steps=1200, scenario=scenario)
        summary = run.summary()
        assert (run.status == lc.Status.SAFE).all() and not summary["violated"]
        assert abs(summary["mean_error"][0]) < 0.025 and summary["discontinuous"] == stops


def test_a_run_follows_the_stops_as_scipy_does(pinned):
    run = lc.simulate(pinned, [4.9, 0.3], steps=60, scenario=LIGHT)
    assert (run.states[:, 1] == 0).any() and (run.states[:, 1] > 0).any()
    period = pinned.problem.plant.sample_time
    states, extremes = integrate(diode_rates, period, stretches(run.modes, 0, 0), run.states[0])
    assert run.states == pytest.approx(states, abs=1e-6)
    assert run.summary()["ripple"][0] == pytest.approx(np.ptp(extremes[-14:]), rel=0.01)


@pytest.mark.parametrize("applied", [0, 20])
def test_the_first_answer_keeps_the_mode_in_force(pinned, applied):
    controller = pinned.controller("regulator")
    controller.reset([3, 0.2, 15], mode=applied)
    assert controller.step([3, 0.2, 15]) == (applied, lc.Status.SAFE)


@pytest.mark.parametrize(("supply", "is_safe"), [(12, True), (18, True), (11, False), (19, False)])
def test_a_supply_outside_its_range_is_not_safe(pinned, supply, is_safe):
    controller = pinned.controller("regulator")
    controller.reset([5, 0.5, supply])
    assert (controller.step([5, 0.5, supply])[1] is lc.Status.SAFE) == is_safe


def test_io_system_takes_the_readings_and_gives_duty_ratios(pinned):
    readings = nominal_readings(pinned.problem, lc.simulate(pinned, [0, 0], steps=40).states)
    system, controller = lc.io_system(pinned), pinned.controller("regulator")
    assert system.input_labels == ["vout", "current", "supply"]
    controller.reset(readings[0])
    answers = [controller.step(row)[0] for row in readings]
    time = np.arange(len(readings)) * system.dt
    duty, modes, _ = control.input_output_response(system, time, readings.T).outputs
    assert modes[1:].tolist() == answers[:-1] and max(answers) > 0
    assert duty[1:] == pytest.approx(modes[1:] / 64)


BOARD = """#include <stdint.h>
int32_t counts[3];
uint32_t shadow, trips;
int32_t read_adc(unsigned channel) { return counts[channel]; }
void write_shadow(unsigned input, uint32_t compare) { (void)input; shadow = compare; }
void trip(void) { trips++; }
"""


def test_the_manuals_handler_drives_a_timer(pinned, tmp_path):
    need("cc")
    lc.export_table(pinned, tmp_path)
    top = 64 * 13
    handler = blocks("docs/deployment.md", "c")[0].replace("TOP 425", f"TOP {top}")
    (tmp_path / "handler.c").write_text(handler)
    (tmp_path / "board.c").write_text(BOARD)
    sources = "board.c", "handler.c", "lcmpc.c"
    shell(tmp_path, "cc", "-Wall", "-Werror", "-shared", "-fPIC", *sources, "-o", "board.so")
    board = ctypes.CDLL(str(tmp_path / "board.so"))
    counts = (ctypes.c_int32 * 3).in_dll(board, "counts")
    shadow, trips = (ctypes.c_uint32.in_dll(board, name) for name in ("shadow", "trips"))
    x, period = np.array([4.8, 0]), pinned.problem.plant.sample_time
    board.enable_converter(0)
    for _ in range(250):
        width = 64 * (top - shadow.value) / top  # latched at the start of the period
        counts[:] = nearest_counts(pinned.problem, np.append(x, 15)[None])[0].tolist()
        board.period_interrupt()
        x = integrate(diode_rates, period, stretches([width], 0, 0), x)[0][-1]
    assert trips.value == 0 and x[0] == pytest.approx(5, rel=0.005)
    counts[0] = 4095
    board.period_interrupt()
    board.period_interrupt()
    assert trips.value == 1


def test_the_export_says_if_the_levels_do_not_divide_the_counter(pinned, tmp_path):
    (note,) = (note for note in lc.export_table(pinned, tmp_path).notes if "counts up" in note)
    assert "up to 850" in note and "levels = 50 or 85" in note


@pytest.mark.slow
def test_the_report_shows_the_stops_the_ripple_and_the_spectrum(pinned, tmp_path):
    result = lc.write_report(pinned, tmp_path / "r.html")
    page, sheet = (tmp_path / "r.html").read_text("utf-8"), result.data_sheet
    assert result.passed and "Ripple in steady state" in page and "Output spectrum" in page
    stops = np.array(sheet["discontinuous_map"])
    assert stops[:, 0].max() == 0 and stops[:, -1].min() > 0.9
    assert result.agreement["same_mode"] > 0.9 and result.cost_ratio < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_c_and_verilog_give_pythons_answers(regulator_of, tmp_path, name):
    need("cc", "c++", "iverilog", "arm-none-eabi-gcc")
    table = regulator_of(name)
    export = lc.export_table(table, tmp_path)
    assert export.coverage > 0.8 and export.latency is None
    shell(tmp_path, "cc", *STRICT, *SANITIZE, "lcmpc.c", "selftest/lcmpc_selftest.c", "-o", "test")
    shell(tmp_path, "./test")
    shell(tmp_path, "c++", "-Wall", "-Werror", "-fsyntax-only", "-x", "c++", "lcmpc.h")
    for optimise in ("-Os", "-O2"):
        cortex = Cortex(tmp_path, optimise)
        assert cortex.ram == 0 and cortex.flash <= export.bytes <= 2**15
        most = longest_path(cortex, "lcmpc_control", 0 if table.problem.timer else 1)
        assert most <= export.cycles <= 1.5 * most
    lc.export_table(table, tmp_path, target="verilog")
    shell(tmp_path, "iverilog", "-g2005", "-o", "tb", "lcmpc.v", "testbench/lcmpc_tb.v")
    assert "PASS: 2000 vectors" in shell(tmp_path, "vvp", "tb")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed-board", "sensed-range"])
def test_the_voltage_behind_an_esr_is_regulated(regulator_of, name):
    run = lc.simulate(regulator_of(name), [0, 0], steps=2000)
    assert (run.status == lc.Status.SAFE).all()
    assert abs(run.summary()["mean_error"][0]) < 0.025


@pytest.mark.slow
def test_a_set_point_is_followed(regulator_of):
    scenario = lc.Scenario(parameters={"Vref": 5}, changes=[(0.008, {"Vref": 18})])
    run = lc.simulate(regulator_of("supply-board"), [0, 0], steps=1600, scenario=scenario)
    assert run.states[[790, -1], 0] == pytest.approx([5, 18], rel=0.01)
    assert (run.status == lc.Status.SAFE).all()


@pytest.mark.slow
def test_verify_notices_an_edit_of_the_shield_in_the_c(pinned, tmp_path):
    source = tmp_path / "lcmpc.c"
    lc.export_table(pinned, tmp_path)
    source.write_text(source.read_text().replace("other == 255 ? wanted : other", "wanted"))
    (tmp_path / "selftest/lcmpc_selftest.c").write_text("int lcmpc_selftest(void) { return 0; }")
    assert "differs from Python" in lc.verify_export(pinned, tmp_path, runs=50).failures[0]


@pytest.mark.slow
def test_a_board_whose_adcs_begin_at_zero_starts_safely(regulator_of):
    table = regulator_of("unipolar-board")
    assert (lc.simulate(table, [0, 0], steps=300).status == lc.Status.SAFE).all()
    assert table.warnings == [] and table.summary()["regulator"]["ripple"][0] < 0.12
    assert table.summary()["regulator"]["rest"]["safe"]
    on_limit = limits_at_rest(table.problem.replace(unidirectional=["i"], lower=[0, 0]))
    assert on_limit.tolist() == [[True, False], [False, False]]
