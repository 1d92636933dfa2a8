"""Exported C in closed loop around a netlist in ngspice."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.circuit.analysis import Probe
from lcmpc_explicit.circuit.deck import Deck, Stretch
from lcmpc_explicit.circuit.gates import Setting
from lcmpc_explicit.circuit.library import Places
from lcmpc_explicit.circuit.netlist import read_netlist
from lcmpc_explicit.circuit.network import idealise
from lcmpc_explicit.circuit.ngspice import (
    NgspiceError,
    Schedule,
    require_ngspice,
    require_readable,
    run_transient,
)
from lcmpc_explicit.circuit.parts import Netlist
from lcmpc_explicit.circuit.positions import Positions
from lcmpc_explicit.circuit.pulses import Pulses, dead_setting
from lcmpc_explicit.circuit.sensing import match_sensors, probe_name
from lcmpc_explicit.circuit.stops import REVERSED, reverse_states
from lcmpc_explicit.circuit.verbatim import VerbatimDeck
from lcmpc_explicit.controllers.catalog import Purpose
from lcmpc_explicit.controllers.kind import Kind
from lcmpc_explicit.controllers.law import Status, Stepping
from lcmpc_explicit.controllers.loop import Loop
from lcmpc_explicit.controllers.scenario import Bench, Scenario
from lcmpc_explicit.controllers.waveform import first_positions
from lcmpc_explicit.design.steady import nominal_state
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.export.exporter import write_export
from lcmpc_explicit.problem import Problem, is_regulated, patterns_of, positions_of, sensors_of
from lcmpc_explicit.problem.checks import suggestion
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.verify.circuit import CircuitRun, Reading, Waveforms, Wiring
from lcmpc_explicit.verify.run import Run, law_of, simulate

MOST_STEPS = 200_000
_FEWEST_STEPS = 400  # by default, as the circuit may settle more slowly than its model
_CLEAR = 0.01  # of each range: what a start of our choice keeps from the limits, on the model


def simulate_netlist(
    table: Table,
    netlist: str | os.PathLike[str],
    x: ArrayLike | None = None,
    *,
    controller: str | None = None,
    steps: int | None = None,
    scenario: Scenario | None = None,
    probes: Sequence[str] | None = None,
    seed: int = 0,
    switches: str | Sequence[str] = (),
    library: Places = (),
) -> CircuitRun:
    """Export a controller as C, and run that against a netlist in ngspice.

    ngspice reads the netlist's own text wherever it can, and runs none of its commands. The
    controller takes over the gates, with the problem's delay and errors. With a timer, the gates
    get its pulses and its dead time. Sensors of a capacitor or a supply read the circuit's nodes.

    Parameters
    ----------
    table : Table
    netlist : path
    x : (n,) array_like, optional
        The start. By default rest, or else the first proven state on the way to the cycle.
    controller : str, optional
        A kind, or "recommended". By default that of `export_table`.
    steps : int, optional
        By default enough to settle.
    scenario : Scenario, optional
        Its parameters are the netlist's components and ``.param`` names.
    probes : sequence of str, optional
        The netlist's state for each of the table's, such as ``["vC1", "iL1"]``. By default they are
        matched by name, or else currents and voltages each in their order.
    seed : int
        Of the measurement errors.
    switches, library : optional
        As for `import_netlist`.
    """
    require_ngspice()
    problem, design, scenario = table.problem, table.design, scenario or Scenario()
    circuit = _Circuit(problem, read_netlist(Path(netlist), library), probes, switches)
    steady = nominal_state(problem)[None] if design.why_no_cycle else design.cycle.states
    circuit.fit(steady.mean(axis=0))
    stretches = circuit.stretches(scenario)
    kind = catalog_of(table).kind(controller, None, Purpose.EXPORT)
    firmware = _load_firmware(kind)

    def known(values: Mapping[str, float]) -> dict[str, float]:
        return {name: value for name, value in values.items() if name in problem.parameters}

    given = [scenario.parameters, *(values for _, values in scenario.changes)]
    unmodelled = sorted({name for values in given for name in values} - set(problem.parameters))
    changes = [(time, known(values)) for time, values in scenario.changes if problem.parameters]
    scenario = replace(scenario, parameters=known(scenario.parameters), changes=changes)
    if steps is not None and not 0 < steps <= MOST_STEPS:
        raise InputError(f"steps: {steps} is out of range; ngspice runs 1 to {MOST_STEPS:,}")
    x = _choose_start(table, kind.name, steady[0]) if x is None else x
    run_model = partial(simulate, table, x, controller=kind.name, scenario=scenario, seed=seed)
    model, bench = run_model(steps=steps), Bench(problem, scenario, seed)
    if steps is None:
        steps = min(max(len(model.modes), _FEWEST_STEPS), MOST_STEPS)
        if steps > len(model.modes):  # the two runs are compared sample by sample
            model = run_model(steps=max(steps, bench.last_change + 1))
    initial = circuit.initial(model.states[0], _first_position(model))
    run = partial(_run_in_ngspice, circuit, firmware, bench, model, steps)
    waveforms, reading = _run_first_deck(circuit, stretches, initial, run)
    return CircuitRun(
        str(netlist), circuit.wiring(), bench, model, waveforms, steps, unmodelled, reading
    )


def _first_position(model: Run) -> int:
    return int(first_positions(model.design.problem)[model.modes[:1].sum()])


def _choose_start(table: Table, kind: str, point: Floats) -> Floats:
    problem = table.problem
    clear = _CLEAR * (problem.upper - problem.lower)
    for share in (0, 0.25, 0.5, 0.75, 0.9):
        try:
            run = simulate(table, share * point + 0.0, controller=kind, steps=400)
        except NoSolutionError:
            continue
        inside = (run.states > problem.lower + clear) & (run.states < problem.upper - clear)
        if inside.all() and np.isin(run.status, (Status.CERTIFIED, Status.SAFE)).all():
            return run.states[0]
    return point


class _Circuit:
    """A netlist, and which of its states, inputs and voltages are the problem's."""

    def __init__(
        self,
        problem: Problem,
        netlist: Netlist,
        probes: Sequence[str] | None,
        switches: str | Sequence[str],
    ) -> None:
        self.problem, plant = problem, problem.plant
        names = [name.strip().lower() for name in probes or plant.states]
        network = idealise(netlist, plant.sample_time, set(), _stores(netlist, names), switches)
        backwards = [name for name in network.probes if name.lower() + REVERSED in names]
        self.network = reverse_states(network, backwards)
        self._parameters = netlist.parameters
        self._positions = Positions(self.network, [])
        self.states = self._match_states(probes)
        self._settings, inputs = self._match_inputs()
        pairs = zip((*plant.states, *plant.inputs), (*self.states, *inputs), strict=True)
        self._matches = dict(pairs)
        self.sensed: list[Probe | None] = []  # what each sensor reads, once `fit` has found that
        low = self._settings[positions_of(problem).u.sum(axis=1).argmin()]
        self._has_dead_time = bool(problem.timer and problem.timer.dead_time)
        self._dead = low
        if self._has_dead_time:
            self._dead = dead_setting(self._positions, self._settings, low)

    def wiring(self) -> Wiring:
        """How the controller is connected to the circuit."""
        sensors = zip(self.problem.sensors, self.sensed, strict=True)
        inputs = zip(self.network.gates.inputs, self._dead, strict=True)
        return Wiring(
            self._matches,
            {name: probe_name(probe) if probe else None for name, probe in sensors},
            [name for name, value in inputs if self._has_dead_time and value >= 0],
        )

    def _match_inputs(self) -> tuple[list[Setting], list[str]]:
        """The netlist's setting in each position, and the switch that each input turns on.

        An input may have the name of any of its switches. Otherwise they are matched in order.
        """
        plant, gates = positions_of(self.problem), self.network.gates
        driven = {name: drive for name, drive in gates.drives.items() if drive.input is not None}
        names = list(plant.inputs) if driven.keys() >= set(plant.inputs) else gates.inputs
        indices = [driven[name].input or 0 for name in names]
        is_complete = sorted(indices) == list(range(len(gates.inputs)))
        if not is_complete or len(names) != len(plant.inputs) or not np.isin(plant.u, (0, 1)).all():
            raise InputError(
                f"{self.network.netlist.path}: its inputs are {', '.join(gates.inputs)}, each 0 or "
                f"1, and the table's are {', '.join(plant.inputs)}; build the table from `lcmpc "
                "import` of this netlist, and give --switches here if you did there"
            )
        values = plant.u == [driven[name].when for name in names]
        return [tuple(map(int, row)) for row in values[:, np.argsort(indices)]], names

    def _match_states(self, probes: Sequence[str] | None) -> list[str]:
        wanted, own = self.problem.plant.states, list(self.network.probes)
        spelling = {name.lower(): name for name in own}
        found = [spelling.get(name.strip().lower()) for name in probes or wanted]
        if not (probes or all(found)):
            queues = {
                kind: iter([name for name in self._positions.states if name[0] == kind])
                for kind in "iv"
            }
            found = [next(queues.get(name[0].lower(), iter(())), None) for name in wanted]
            if len(wanted) != len(self._positions.states):
                found.append(None)  # states cannot be matched by order, so ask for probes below
        if not all(found) or len(found) != len(wanted):
            raise InputError(
                f"probes: the table's states are {', '.join(wanted)}, and the netlist's are "
                f"{', '.join(own)}; give --probes with one of the second for each of the first"
            )
        return [name for name in found if name]

    def stretches(self, scenario: Scenario) -> list[Stretch]:
        """The parameters' values over time. Each one that is set must change the circuit."""
        parameters, problem = self._parameters, self.problem
        found = []
        overrides: dict[str, float] = {}
        plain = Deck(self.network, [(0.0, parameters.values_with({}))], {}).lines
        changes = sorted(scenario.changes, key=lambda change: change[0])
        for time, values in [(0.0, scenario.parameters), *changes]:
            for name in values:
                other = parameters.values_with({name: 2 * abs(parameters.values.get(name, 0)) + 1})
                is_set_point = is_regulated(problem) and name in family_of(problem).set_points
                if not is_set_point and Deck(self.network, [(0.0, other)], {}).lines == plain:
                    names = [p.value for p in self.network.stage.parts if p.value]
                    raise InputError(
                        f"no value in {self.network.netlist.path} rests on {name}; edit its "
                        f"model there, or {suggestion(name, parameters.needed_by(names))}"
                    )
            overrides |= values
            start = round(time / problem.plant.sample_time) * problem.plant.sample_time
            found.append((start, parameters.values_with(overrides)))
        return list(dict(found).items())

    def _in_own_states(self, x: Floats) -> dict[str, float]:
        """The value of each of the netlist's states, from the problem's state ``x``."""
        start = dict.fromkeys(self._positions.states, 0.0)
        start |= dict(zip(self.states, x.tolist(), strict=True))
        known = self._parameters.values | start
        for (_, name), row in self._positions.analysis.dependent.items():
            start.setdefault(name, sum(entry.value * known[one] for (_, one), entry in row.items()))
        return start

    def _point(self, x: Floats) -> Floats:
        own = self._in_own_states(x)
        return np.array([own[name] for name in self._positions.states])

    def fit(self, x: Floats) -> None:
        """Settle how hard each transistor is driven, and what each sensor reads, at ``x``."""
        point, positions = self._point(x), self._positions
        modes = [positions.mode_at(setting, point) for setting in self._settings]
        positions.fit_transistors([mode for mode in modes if mode], point)

        def measure(probe: Probe, states: Floats) -> Floats:
            own = np.array([[*self._point(one), 1] for one in states]).T
            nothing = np.zeros(len(own))
            return np.array([positions.probe_row(m, probe) if m else nothing for m in modes]) @ own

        self.sensed = match_sensors(self.problem, self.network, x, measure)

    def initial(self, x: Floats, position: int) -> dict[str, float]:
        """The first voltage of each capacitor, and the first current of each inductor.

        One that is no state starts where the rest of the circuit holds it in this ``position``.
        """
        found = {}
        for state, value in self._in_own_states(x).items():
            own = self.network.probes[state]
            for weight, part in own if own[0][1].kind == "C" else own[:1]:
                found[part.name] = value if weight > 0 else -value
        point = self._point(x)
        if first := self._positions.mode_at(self._settings[position], point):
            for part in self.network.left_out:
                probe = Probe(part.nodes) if part.kind == "C" else Probe(branch=part.name)
                found[part.name] = self._positions.measure(first, probe, point)
        return found

    def gates(self, deck: Deck, position: int) -> dict[str, float]:
        """The level of each gate source."""
        return deck.gates(self._settings[position])

    def driver(self, deck: Deck) -> Callable[[int], Schedule]:
        """A function that takes each sample's mode in turn, and gives the gates' levels in it."""
        if not (patterns := patterns_of(self.problem)):
            return lambda mode: {0: self.gates(deck, mode)}
        pulses = Pulses(patterns, self._settings, self._dead)
        return lambda mode: {share: deck.gates(one) for share, one in pulses.play(mode).items()}


def _stores(netlist: Netlist, states: Sequence[str]) -> list[str]:
    """The parts that these states are named after, or else the largest inductor or capacitor."""
    keys = {name[1:].removesuffix(REVERSED).rstrip("_") for name in states}
    parts = [part for part in netlist.parts if part.kind in "LCK"]
    if len(named := [part for part in parts if part.key in keys]) < len(keys):
        stores = (part for part in parts if part.kind != "K" and part.value)
        named = sorted(stores, key=lambda part: (part.kind, netlist.size(part)))[-1:]
    return [key for part in named for key in part.others or [part.key]]


def _run_first_deck(
    circuit: _Circuit,
    stretches: list[Stretch],
    initial: dict[str, float],
    run: Callable[[Deck], Waveforms],
) -> tuple[Waveforms, Reading]:
    """Run the whole of the netlist's own text, or else that of its power stage, or else ours."""
    ours = Deck(circuit.network, stretches, initial)
    tried: list[str] = []
    for is_whole in (True, False):
        try:
            deck = VerbatimDeck(circuit.network, stretches, initial, is_whole)
            if deck.lines != tried:
                require_readable(tried := deck.lines, circuit.problem.plant.sample_time)
                return run(deck), Reading(deck.shared, deck.omitted)
        except NgspiceError as error:
            failure = error.log
    return run(ours), Reading(failure=failure)


def _load_firmware(kind: Kind) -> Stepping:
    """The exported C, called through its floating-point entries."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        write_export(kind, kind.check(), Path(folder), "c", "lcmpc", [])
        return kind.firmware(kind.generator().compile(Path(folder), "lcmpc"))


def _start_loop(firmware: Stepping, bench: Bench, model: Run, seen: Floats) -> Loop:
    """Take the phase and the mode in force of the best first answer; the model's phase in a tie."""
    problem, design, model_phase = bench.problem, model.design, int(model.phases[:1].sum())
    phases = [model_phase] if len(problem.plant.b) > 1 else range(problem.period)
    phase, applied = np.array(np.meshgrid(phases, range(len(problem.plant.A)))).reshape(2, -1)
    trial, each = Loop(firmware, problem, phase, applied), np.tile(seen, (len(phase), 1))
    trial.give_set_points(bench.conditions(0).repeat(len(each), axis=0))
    status = trial.tick(each).status
    rank = np.where(status == law_of(model).proven_status, 0, status)
    value: Floats = np.zeros(len(phase))
    if law_of(model).follows_cycle:
        value = quadratic(design.P[phase], each - design.cycle.states[phase])
    best = np.lexsort((value, phase != model_phase, rank))[:1]
    return Loop(firmware, problem, phase[best], applied[best])


def _run_in_ngspice(
    circuit: _Circuit,
    firmware: Stepping,
    bench: Bench,
    model: Run,
    steps: int,
    deck: Deck,
) -> Waveforms:
    problem, n = bench.problem, len(circuit.states)
    probed = [k for k, probe in enumerate(circuit.sensed) if probe]
    voltages = [deck.voltage(*probe.nodes) for probe in circuit.sensed if probe]
    vectors, weights = deck.probes([*map(deck.state, circuit.states), *voltages])
    errors = bench.errors(steps + 1)[:, 0]
    samples: list[Floats] = []
    answers: list[tuple[int, int]] = []
    start = model.states[0]
    seen = bench.measure(0, start[None], model.modes[:1].sum(keepdims=True), errors[0])
    loop = _start_loop(firmware, bench, model, seen)
    drive = circuit.driver(deck)

    def control(values: Floats) -> Schedule | None:
        # ngspice's first point is a moment after the start, with the gates not yet set.
        x, shown = np.split(values @ weights, [n])
        samples.append(x if samples else start)
        if (k := len(answers)) == steps:
            return {0: {}}
        error = errors[k].copy()
        if k and probed:  # The bench evaluates the expressions, and the nodes take their place.
            rows = sensors_of(bench.true_problem(k))[first_positions(problem)[loop.applied[0]]]
            error[probed] += shown - rows[probed] @ np.append(x, 1)
        loop.give_set_points(bench.conditions(k))
        tick = loop.tick(bench.measure(k, samples[-1][None], loop.applied, error))
        answers.append((mode := int(tick.mode[0]), int(tick.status[0])))
        return drive(mode) if mode >= 0 else None

    first = circuit.gates(deck, _first_position(model))
    rows = run_transient(deck.lines, vectors, problem.plant.sample_time, steps, first, control)
    modes, status = np.array(answers).T
    return Waveforms(rows[:, 0], rows[:, 1:] @ weights[:, :n], np.array(samples), modes, status)
