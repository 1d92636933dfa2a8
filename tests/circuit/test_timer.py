"""Netlists with a timer: what `import --timer` proposes, and the pulses in ngspice."""

import ctypes.util
import json
import re
from pathlib import Path

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.circuit.netlist import read_netlist
from lcmpc_explicit.circuit.ngspice import run_transient
from lcmpc_explicit.circuit.pulses import Pulses
from lcmpc_explicit.cli import main
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.export.cosimulation import _Circuit
from lcmpc_explicit.problem import flow_of, patterns_of, sensors_of
from lcmpc_explicit.problem.problem import defaults_of
from lcmpc_explicit.verify.circuit import CircuitRun, Waveforms, Wiring

CASES, NETLISTS = Path(__file__).parents[1] / "cases", Path(__file__).with_name("netlists")
TWIST, LIGHT = CASES / "twist.cir", CASES / "light-load.cir"
needs_ngspice = pytest.mark.skipif(not ctypes.util.find_library("ngspice"), reason="no libngspice")


@pytest.fixture
def changed(tmp_path):
    """A copy of a netlist, with some of its text replaced."""

    def change(netlist, edits=()):
        text = netlist.read_text("latin-1")
        for old, new in dict(edits).items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "changed.cir").write_text(text, "utf-8")
        return tmp_path / "changed.cir"

    return change


@pytest.fixture
def timed(tmp_path):
    """The problem that `import --timer` makes of a netlist."""

    def load(netlist, reference, **options):
        path = tmp_path / "timed.toml"
        lc.import_netlist(
            netlist, path, outputs="v(out)", reference=reference, timer=True, **options
        )
        return lc.load_problem(path)

    return load


def test_the_period_the_dead_time_and_the_sensors_come_from_the_netlist(timed):
    problem = timed(TWIST, 24)
    assert (problem.plant.sample_time, problem.hardware.delay) == (5e-6, 1)
    # The low gate passes 3 V at 3.5 ns, and the high one at 51.5 ns. The high one passes it again
    # at 2508.5 ns, and the low one at 2556.5 ns. The reading is rounded up by two steps at most.
    assert 48e-9 <= problem.timer.dead_time <= 53e-9
    assert list(problem.sensors) == ["vout", "current", "supply"]
    assert sensors_of(problem)[0] @ [5, 24, 1] == pytest.approx([24 + 0.004 * (5 - 3), 5, 48])
    assert defaults_of(problem) == {"period", "horizon", "Q", "R"}
    slower = timed(TWIST, 24, sample_time=8e-6)
    assert (slower.plant.sample_time, slower.timer) == (8e-6, problem.timer)


def test_body_diodes_are_not_taken_for_a_light_load(timed):
    problem = timed(TWIST, 24).replace(ranges={"Vin": (36, 60), "Io": (0, 6)})
    assert "M2_body blocks" in problem.conduction and not lc.compute_design(problem).warnings


def test_the_command_asks_for_a_period_that_it_cannot_read(changed, tmp_path, capsys):
    flags = ["--output", "v(out)", "--reference", "5", "-o", str(tmp_path / "p.toml")]
    assert main(["import", str(LIGHT), *flags]) == 2
    assert "give --sample-time" in capsys.readouterr().err
    hidden = changed(LIGHT, {"Vg gate 0 PULSE(0 5 0 10n 10n 3.5u 10u)": "XU1 gate out 0 CHIP"})
    assert main(["import", str(hidden), *flags, "--timer"]) == 2
    assert "switching period is unknown" in capsys.readouterr().err
    assert main(["import", str(hidden), *flags, "--timer", "--sample-time", "10u", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["timer"] == {"period": pytest.approx(1e-5), "levels": 64, "dead_time": 0}


@pytest.mark.parametrize(
    ("netlist", "reference", "stopped"),
    [
        (LIGHT, 5, ("iL1",)),
        (CASES / "diode-boost.cir", 24, ("iL1",)),
        (NETLISTS / "buck-boost.cir", -8, ("iL1",)),
        (NETLISTS / "flyback.cir", 7, ("iK1",)),
        (CASES / "sync-buck.net", 5, ()),
        pytest.param(NETLISTS / "sepic.cir", 8, (), marks=pytest.mark.slow),
    ],
)
def test_a_diode_stops_a_current_that_it_carries_alone(timed, netlist, reference, stopped):
    problem = timed(netlist, reference)
    assert problem.unidirectional == stopped
    assert ("D1 conducts" in problem.conduction) == (netlist.stem == "sepic")
    # Only a buck's output can drive the current backwards through the switch.
    assert ("iL1 is not driven backwards" in problem.conduction) == (netlist == LIGHT)


@pytest.mark.parametrize(
    ("netlist", "reference", "edits"),
    [
        (LIGHT, 5, {"L1 sw out": "L1 out sw"}),
        (NETLISTS / "flyback.cir", 7, {"L1 in a": "L1 a in", "L2 0 b": "L2 b 0"}),
    ],
)
def test_a_current_is_counted_in_its_diode_s_direction(timed, changed, netlist, reference, edits):
    plain, turned = timed(netlist, reference), timed(changed(netlist, edits), reference)
    assert turned.unidirectional == (f"{plain.unidirectional[0]}_rev",)
    assert pytest.approx(flow_of(plain).A) == flow_of(turned).A
    assert flow_of(turned).b == pytest.approx(flow_of(plain).b)


@pytest.mark.slow
def test_a_light_load_needs_a_timer_and_the_refusal_says_so(timed, changed, imported):
    light = changed(LIGHT, {"R1 out 0 5": "R1 out 0 500"})
    assert timed(light, 5).unidirectional
    with pytest.raises(lc.NoSolutionError, match=r"too light.*Import with --timer"):
        imported(light.read_text(), "v(out)", 5, 1e-6)
    sepic = changed(NETLISTS / "sepic.cir", {"out 0 4": "out 0 500"})
    with pytest.raises(lc.NoSolutionError, match="too light") as refusal:
        timed(sepic, 8)
    assert "--timer" not in str(refusal.value)


def test_each_switch_turns_on_a_dead_time_after_the_other_turns_off():
    patterns = patterns_of(lc.load_problem("twist"))  # whose dead time is 1 %
    pulses = Pulses(patterns, [(0,), (1,)], dead=(-1,))

    def play(mode):
        return {round(share, 9): value for share, (value,) in pulses.play(mode).items()}

    assert play(32) == {0: 0, 0.25: -1, 0.26: 1, 0.75: -1, 0.76: 0}
    assert play(64) == {0: -1, 0.01: 1}
    assert play(64) == {0: 1}
    # The gap of 1/128 is shorter than the dead time, and the last dead time ends a sample later.
    assert play(63) == {0: -1, 0.0178125: 1, 0.9921875: -1}
    assert play(0) == {0: -1, 0.0021875: 0}


def test_a_sensor_reads_a_node_only_if_it_stands_for_that_voltage(changed, tmp_path):
    """At 1 ohm, the load's current has the same value as the output, and is not that node."""
    netlist, file = changed(LIGHT, {"R1 out 0 5": "R1 out 0 1"}), tmp_path / "p.toml"
    lc.import_netlist(netlist, file, outputs="v(out)", reference=5, timer=True)
    more = '[sensors]\nload = "vC1/R1"\ndivided = "vC1/2"\ninverted = "-vC1"\n'
    file.write_text(file.read_text().replace("[sensors]\n", more) + "[ranges]\nR1 = [1, 9]\n")
    circuit = _Circuit(lc.load_problem(file), read_netlist(netlist, ()), None, ())
    circuit.fit(np.array([5.0, 5.0]))
    nodes = {name: node for name, node in circuit.wiring().sensors.items() if node}
    assert nodes == {"inverted": "v(0,out)", "vout": "v(out)", "supply": "v(in)"}


@pytest.mark.slow
def test_a_peak_between_the_samples_fails_the_run():
    problem = lc.load_problem(CASES / "pulsed-buck.toml")
    design = lc.compute_design(problem)
    model = lc.simulate(design, design.cycle.states[0], steps=8)
    time, states, _ = model.waveform(4)

    def verdict():
        waveforms = Waveforms(time, states, model.states, model.modes, model.status)
        return CircuitRun("c.cir", Wiring({}, {}), Bench(problem, None, 0), model, waveforms, 8, [])

    assert verdict().passed
    states[13, 1] = problem.upper[1] + 0.1
    assert not verdict().passed and f"breaks {problem.plant.states[1]} <=" in verdict().warnings[0]


@needs_ngspice
@pytest.mark.slow
@pytest.mark.parametrize(("ohms", "mode", "periods"), [(5, 23, 300), (35, 23, 900), (500, 6, 2000)])
def test_our_simulation_agrees_with_a_real_diode(timed, changed, ohms, mode, periods):
    """In open loop, under the netlist's own source. The diode is fitted at full load only.

    At 35 ohm the current just touches zero.
    """
    small = changed(LIGHT, {"180u": "18u"})  # so that the lightest load settles
    problem = timed(small, 5).with_parameters({"R1": ohms})
    bench, x = Bench(problem, None, 0), np.zeros((1, 2))
    for _ in range(periods):
        ours = bench.play(np.zeros(1, int), x, np.array([mode]))
        x = ours.x

    width = 1e-5 * mode / 64
    pulse = f"{(1e-5 - width) / 2} 1n 1n {width - 1e-9} 10u"
    text = changed(small, {"0 10n 10n 3.5u 10u": pulse, "out 0 5": f"out 0 {ohms}"}).read_text()
    lines = [*text.splitlines()[:-1], ".options method=gear"]
    rows = run_transient(lines, ["out", "l1#branch"], 1e-5, periods, {}, lambda _: {0: {}})
    time, volts, amperes = rows[rows[:, 0] >= (periods - 1 - 1e-6) * 1e-5].T
    mean = ((volts[1:] + volts[:-1]) / 2) @ np.diff(time) / np.ptp(time)
    assert ours.mean[0, 0, 0] == pytest.approx(mean, rel=0.01) and 5 < mean < 5.2
    assert ours.high[0, 0, 1] == pytest.approx(amperes.max(), rel=0.01)
    assert ours.low[0, 0, 1] == pytest.approx(amperes.min(), abs=0.01 * amperes.max())
    assert ours.stopped[0] == (ohms > 5)


def outputs_between(run, state, start, end):
    return run.states[(start <= run.time) & (run.time <= end), state]


@needs_ngspice
@pytest.mark.slow
def test_twist_holds_a_load_step_with_mosfets_and_dead_time(regulator_of):
    steps = lc.Scenario(parameters={"Io": 1.5}, changes=[(3e-3, {"Io": 4.5}), (4e-3, {"Io": 1.5})])
    run = lc.simulate_netlist(regulator_of("twist"), TWIST, scenario=steps, steps=1400)
    found = run.summary()
    assert run.passed and not run.warnings and found["own_text"] and found["state"] == [0, 0]
    assert found["sensors"] == {"vout": "v(out)", "current": None, "supply": "v(in)"}
    assert set(run.status) == {lc.Status.SAFE}
    assert 0.01 < np.abs(outputs_between(run, 0, 2.9e-3, 1) / 24 - 1).max() <= 0.06
    assert outputs_between(run, 1, 3.5e-3, 4e-3).mean() == pytest.approx(4.5, rel=0.05)
    assert abs(found["mean_error"][0]) <= 0.005 * 24 and found["ripple"][0] <= 0.006 * 24


@needs_ngspice
@pytest.mark.slow
def test_the_gates_leave_a_gap_and_the_sensors_read_the_nodes(regulator_of, changed, monkeypatch):
    """ngspice cannot parse the parameter k, so it gets our reading of this netlist."""
    seen = {}

    def watch(lines, vectors, sample_time, steps, sources, control):
        high, low = (line.split()[1:4] for line in lines if re.match(r"m\d", line))
        seen["rows"] = run_transient(
            lines, [*vectors, high[2]], sample_time, steps, sources, lambda y: control(y[:-1])
        )
        assert high[2] == low[0]
        return seen["rows"][:, :-1]

    monkeypatch.setattr("lcmpc_explicit.export.cosimulation.run_transient", watch)
    edits = {"Resr b 0 4m": "Resr b 0 {r}\n.param r=0.02*-k k=-2", "Vin=48": "Vin=40"}
    run = lc.simulate_netlist(regulator_of("twist"), changed(TWIST, edits), [24, 3], steps=400)
    assert not run.summary()["own_text"] and set(run.status) == {lc.Status.SAFE}
    # The current is positive, so the low body diode conducts in both dead times of a period.
    time, node = seen["rows"][:, [0, -1]].T
    last = (time[1:] > 1.5e-3) & (node[1:] < -0.4)
    assert np.diff(time)[last].sum() / 100 == pytest.approx(100e-9, rel=0.15)
    # The equations say 48 V, but the first pulses are already those for the circuit's supply.
    assert run.modes[2:12].mean() > 1.1 * run.model.modes[2:12].mean()


@needs_ngspice
@pytest.mark.slow
def test_a_nominal_kind_plays_its_pulses_on_switches_without_diodes(tmp_path, timed):
    netlist = CASES / "sync-buck.net"
    problem = timed(netlist, 5, sample_time=4e-6)
    problem = problem.replace(
        timer=lc.Timer(levels=8, dead_time=40e-9), sensors=None, hardware=None
    ).replace(period=2, horizon=3, Q=[1, 1], R=[0.02])
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t", cells=24, certify=False)
    run = lc.simulate_netlist(
        table, netlist, table.design.cycle.states[0], controller="nearest", steps=200
    )
    assert run.passed and max(run.summary()["residual"]) < 1e-3
    assert "only delays S1" in str(run)


@needs_ngspice
@pytest.mark.slow
def test_a_light_load_goes_from_its_netlist_to_c_that_holds_it(tmp_path, changed):
    """The inductor is drawn backwards here, as a schematic may well have it."""
    netlist, file = str(changed(LIGHT, {"L1 sw out": "L1 out sw"})), tmp_path / "p.toml"
    flags = ["--timer", "--output", "v(out)", "--reference", "5", "-o", str(file)]
    assert main(["import", netlist, *flags]) == 0
    ranges = (CASES / "light-load.toml").read_text().rpartition("[ranges]")
    file.write_text(f"{file.read_text()}\n{ranges[1]}{ranges[2]}")
    table = lc.build_table(lc.compute_design(lc.load_problem(file)), tmp_path / "t")
    for ohms in (5, 50):
        run = lc.simulate_netlist(table, netlist, scenario=lc.Scenario(parameters={"R1": ohms}))
        settled = outputs_between(run, 1, 0.75 * run.time[-1], 1)
        assert run.passed and not run.warnings and run.summary()["state"] == [0, 0]
        assert set(run.status) == {lc.Status.SAFE}
        assert np.abs(settled / 5 - 1).max() <= 0.01
        # The sensors are read at the very start of each period.
        assert np.isin(np.arange(1, len(run.modes)), np.round(run.time / 1e-5, 6)).all()
        assert (outputs_between(run, 0, 0.75 * run.time[-1], 1).min() < 1e-3) == (ohms == 50)
