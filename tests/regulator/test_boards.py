"""Regulators with a timer, through their exported C, on the independent board of pulsing.py."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_text
from tests.export.cortex import Cortex
from tests.export.paths import longest_path
from tests.export.test_exports import need
from tests.support.pulsing import CASES, CURRENT, HIGH, LOW, TYPE_III, Board, Effort, Linear

pytestmark = pytest.mark.slow

# The most ripple, the two loads of the step, the most deviation in it, and the most cycles.
TARGETS = {
    "twist": (0.006, (1.5, 4.5), 0.06, 400),
    "kit": (0.014, (0.1, 0.2), 0.015, 400),
    "diode-buck": (0.01, (100, 5), 0.08, 500),
}
EFFORT = Effort(points=5)
every_board = pytest.mark.parametrize("name", TARGETS)


def text_of(name):
    case = CASES / f"{name}.toml"
    return case.read_text("utf-8") if case.exists() else example_text(name)


@pytest.fixture(scope="module")
def export_of(regulator_of, tmp_path_factory):
    @functools.cache
    def export(name):
        folder = tmp_path_factory.mktemp(name)
        return lc.export_table(regulator_of(name), folder), folder

    return export


@pytest.fixture(scope="module")
def board_of(export_of):
    @functools.cache
    def board(name):
        return Board(text_of(name), export_of(name)[1])

    return board


@every_board
def test_it_starts_safely_from_rest_and_holds_its_output(board_of, name):
    steady = board_of(name).steady(EFFORT)
    assert steady.safe, steady
    assert steady.overshoot <= 0.05, steady
    assert steady.mean_error <= 0.005, steady
    assert steady.ripple <= TARGETS[name][0], steady


@every_board
def test_a_load_step_moves_the_output_little(board_of, name):
    _, loads, most, _ = TARGETS[name]
    step = board_of(name).load_step(loads, EFFORT)
    assert step.safe and step.deviation <= most, step


@every_board
def test_no_jump_breaks_a_limit_or_ends_the_status(board_of, name):
    tally = board_of(name).jumps(20_000, 60)
    assert (tally.runs, tally.violations, tally.lost) == (20_000, 0, 0)
    assert tally.excess > -0.02  # so the runs did press against the limits


@every_board
def test_the_step_fits_its_time_and_its_flash(export_of, name):
    need("arm-none-eabi-gcc")
    export, folder = export_of(name)
    cortex = Cortex(folder)
    assert 0 < longest_path(cortex, "lcmpc_control") <= export.cycles <= TARGETS[name][3]
    assert cortex.flash <= export.bytes <= 32 * 1024


def test_the_jumps_find_fault_with_a_board_that_the_proof_is_not_for(export_of, tmp_path):
    for file in ("lcmpc.c", "lcmpc.h"):
        (tmp_path / file).write_bytes((export_of("twist")[1] / file).read_bytes())
    text = text_of("twist").replace('L = "20%"', 'L = "50%"')
    tally = Board(text, tmp_path).jumps(5000, 60)
    assert tally.violations > 0 and tally.lost > 0


def stretches(modes, dead_time, dead_value):
    """The switch's value and the ends of each stretch, in periods, for pulses of 64 levels."""
    middles, halves = np.arange(len(modes)) + 0.5, np.array(modes) / 128
    ends, counts = np.unique([middles - halves, middles + halves], return_counts=True)
    edges = ends[counts == 1]  # two ends at one instant make no edge
    cuts = np.unique([*edges, *(edges + dead_time), *range(len(modes) + 1)])
    for begin, end in zip(cuts[cuts < len(modes)], cuts[1:], strict=False):
        passed = edges[edges < (begin + end) / 2]
        dead = len(passed) and (begin + end) / 2 < passed[-1] + dead_time
        yield dead_value if dead else len(passed) % 2, begin, end


def integrate(rates, period, switching, x):
    """SciPy's states at the end of each period, and its least and greatest voltage in each."""
    states, voltages = [x], [[]]
    for s, begin, end in switching:
        span = begin * period, end * period
        path = solve_ivp(rates, span, x, args=(s,), rtol=1e-10, atol=1e-12, dense_output=True)
        x = path.y[:, -1]
        voltages[-1].extend(path.sol(np.linspace(*span, 200))[0])
        if end % 1 == 0:
            states.append(x)
            voltages.append([])
    return np.array(states), np.array([[min(one), max(one)] for one in voltages[:-1]])


def twist_rates(_, x, s):
    return (x[1] - 3) / 61e-6, (24.2 * s - x[0] - 0.04 * x[1]) / 33e-6


def diode_rates(_, x, s):
    current = (15 * s - 0.4 * (1 - s) - x[0] - 0.05 * x[1]) / 120e-6
    return (x[1] - x[0] / 100) / 180e-6, current if x[1] > 0 else max(current, 0)


def assert_agrees_with_scipy(board, records, rates, dead_value):
    switching = stretches([0, *records["mode"][:-1]], board.dead_time, dead_value)
    states, extremes = integrate(rates, board.period, switching, records["x"][0])
    assert records["x"] == pytest.approx(states[:-1], abs=1e-6)
    assert np.column_stack([records["low"], records["high"]]) == pytest.approx(extremes, abs=1e-5)


@pytest.mark.parametrize(("rule", "dead_value"), [(LOW, 0), (HIGH, 1), (CURRENT, 0)])
def test_the_board_plays_dead_time_at_the_ends_of_a_period(board_of, rule, dead_value):
    """Without feedback, a supply just above the reference dithers between the widest pulses."""
    board, open_loop = board_of("twist"), Linear(TYPE_III, 64, [1, 0, 0, 0, 0, 0])
    plants = board.plants([{"Vin": 24.2}])
    records = board.play(plants, [0], 40, rule, linear=open_loop, start=[23.3, 5])
    assert {63, 64} <= set(records["mode"]) and records["x"][:, 1].min() > 0
    assert_agrees_with_scipy(board, records, twist_rates, dead_value)


def test_the_board_stops_a_current_at_zero(board_of):
    board = board_of("diode-buck")
    records = board.play(board.plants([{"Rload": 100}]), [0], 60, LOW, start=[4.99, 0.2])
    assert (records["x"][:, 1] == 0).any()
    assert_agrees_with_scipy(board, records, diode_rates, 0)
