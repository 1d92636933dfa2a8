"""From a SPICE netlist to a problem file."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.circuit.analysis import Probe
from lcmpc_explicit.circuit.formulas import write_formulas
from lcmpc_explicit.circuit.library import Places
from lcmpc_explicit.circuit.modes import find_operation
from lcmpc_explicit.circuit.netlist import read_netlist
from lcmpc_explicit.circuit.network import IDEAL_SWITCHES, Network, idealise
from lcmpc_explicit.circuit.parts import GROUND, Netlist, node_name
from lcmpc_explicit.circuit.review import is_unloaded, review
from lcmpc_explicit.circuit.sensing import propose_sensors
from lcmpc_explicit.circuit.stops import align_with_diodes, find_stops, warn_of_shunts
from lcmpc_explicit.circuit.writing import Draft, has_leg, is_unedited
from lcmpc_explicit.design import compute_design
from lcmpc_explicit.design.proposal import propose, propose_for_timer, propose_period, propose_timer
from lcmpc_explicit.errors import InputError, LcmpcError, NoSolutionError
from lcmpc_explicit.host import write_file
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.checks import positive, shaped, shown, suggestion
from lcmpc_explicit.text import format_warnings

# The first draft needs some constraints in order to load. It gets a box that is this many times
# the largest state.
_ROUGH_BOX = 10
_WITH_A_TIMER = "Import with --timer to get a file for a regulator that lets the current stop."


@dataclass(frozen=True)
class Import:
    """What `import_netlist` wrote.

    ``notes`` list what was idealised, dropped or ignored. ``warnings`` have what of that may
    matter, and then the warnings of the file's design. ``timer``, ``sensors`` and
    ``unidirectional`` are empty unless a timer was asked for.
    """

    path: str
    states: list[str]
    inputs: list[str]
    derivatives: dict[str, str]
    conduction: dict[str, str]
    notes: list[str]
    warnings: list[str]
    timer: dict[str, float] = field(default_factory=dict)
    sensors: dict[str, str] = field(default_factory=dict)
    unidirectional: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc import --json``."""
        return asdict(self)

    def __str__(self) -> str:
        lines = [
            f"wrote {self.path}",
            *(f"  d {name}/dt = {text}" for name, text in self.derivatives.items()),
            *(f"  {name}: {text}" for name, text in self.conduction.items()),
            *(f"  {name} is unidirectional: a diode stops it at 0" for name in self.unidirectional),
            *self._timer_lines(),
            "idealised or ignored",
            *(f"  {note}" for note in self.notes),
            "The limits, the cycle and the weights are proposals; put in your parts' real limits.",
        ]
        return "\n".join([*lines, *format_warnings(self.warnings)])

    def _timer_lines(self) -> list[str]:
        if not (timer := self.timer):
            return []
        dead_time = f"{1e9 * timer['dead_time']:.4g} ns of" if timer["dead_time"] else "no"
        frequency = _kilohertz(timer["period"])
        return [
            f"  timer: {frequency}, {timer['levels']} levels, {dead_time} dead time",
            *(f"  sensor {name} = {text}" for name, text in self.sensors.items()),
        ]


def import_netlist(
    netlist: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    sample_time: float | None = None,
    outputs: str | Sequence[str],
    reference: ArrayLike,
    switches: str | Sequence[str] = (),
    library: Places = (),
    timer: bool = False,
) -> Import:
    """Derive a converter's equations from its netlist, and write them as a problem file.

    Parameters
    ----------
    netlist : path
        As LTspice, ngspice, PSpice or KiCad saves it. Its gates may be driven by anything.
    path : path
        Of the problem file. Only an earlier import that has not been edited is replaced.
    sample_time : float
        In seconds. With ``timer`` it is the switching period, and by default the netlist's own.
    outputs : str, or sequence of str
        Such as ``"v(out)"``, ``"v(a,b)"`` or ``"i(L1)"``.
    reference : float, or one for each output
    switches : str, or sequence of str, optional
        The transistors that the controller is to drive, such as ``["M1", "M2"]``. By default they
        are found from the circuit.
    library : path, or sequence of paths, optional
        More files and folders in which to look for included files, models and subcircuits.
    timer : bool
        Propose ``[timer]``, ``[sensors]`` and a delay, for a regulator on a microcontroller. A
        diode that carries one inductor's current may then stop it, so a light load is not refused.

    Raises
    ------
    InputError
        Names the line of the netlist and the remedy.
    NoSolutionError
        If the circuit cannot give the reference, or the file's design fails, as it does for a load
        that is too light. In the second case the file has been written.
    """
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    target = Path(path)
    wanted = shaped(reference, "reference", "one for each output", (len(names),))
    is_ours = target.is_file() and is_unedited(target.read_text("utf-8", "replace"))
    if target.exists() and not is_ours:
        raise InputError(
            f"{target} exists and is not an unedited import; move it, or give another name"
        )
    if sample_time is None and not timer:
        raise InputError("give --sample-time; or --timer, which can take the netlist's own period")
    if sample_time is None:
        sample_time = _own_period(read_netlist(Path(netlist), library), names, switches)
    sample_time = positive(sample_time, "sample_time")
    circuit = read_netlist(Path(netlist), library)
    try:
        draft = _draft(circuit, sample_time, names, wanted, switches, timer)
        text, warnings, refusal = _complete(draft)
        write_file(target, text)
        if refusal:
            raise NoSolutionError(f"{target} was written, but has no design. {refusal}")
    except LcmpcError as error:
        # What was dropped or held is often the true cause of a refusal.
        lines = [str(error), *format_warnings(dict.fromkeys(circuit.warnings))]
        raise type(error)("\n".join(lines)) from None
    notes = list(dict.fromkeys(circuit.notes))
    warnings = list(dict.fromkeys([*circuit.warnings, *warnings]))
    formulas, pulses = draft.formulas, {}
    if own := draft.timer:
        pulses = {"period": sample_time, "levels": own.levels, "dead_time": own.dead_time}
    return Import(
        str(target),
        draft.operation.states,
        draft.inputs,
        formulas.derivatives,
        formulas.conduction,
        notes,
        warnings,
        pulses,
        formulas.sensors,
        formulas.unidirectional,
    )


def _own_period(netlist: Netlist, names: list[str], switches: str | Sequence[str]) -> float:
    """The period at which the netlist drives its switches."""
    fastest = min((part.period for part in netlist.parts if part.period), default=0)
    if fastest and (period := _power_stage(netlist, fastest, names, switches)[0].gates.period):
        return float(f"{period:.12g}")
    raise InputError(
        f"{netlist.path}: no source of its gate drive repeats, so its switching period is unknown; "
        "give that with --sample-time"
    )


def _power_stage(
    netlist: Netlist, sample_time: float, names: list[str], switches: str | Sequence[str]
) -> tuple[Network, list[Probe]]:
    """The network that can affect the outputs with these ``names``, and their probes."""
    probes = [_read_probe(netlist, name) for name in names]
    observed = {node for probe in probes for node in probe.nodes}
    sensed = {probe.branch for probe in probes if probe.branch}
    observed |= {node for part in netlist.parts if part.name in sensed for node in part.nodes}
    network = idealise(netlist, sample_time, observed, sensed, switches)
    for name, probe in zip(names, probes, strict=True):
        _require_kept(network, name, probe)
    return network, probes


def _draft(
    netlist: Netlist,
    sample_time: float,
    names: list[str],
    reference: np.ndarray,
    switches: str | Sequence[str],
    has_timer: bool,
) -> Draft:
    network, probes = _power_stage(netlist, sample_time, names, switches)
    operation = find_operation(network, probes, reference)
    inputs = [netlist.parameters.reserve(name) for name in network.gates.inputs]
    timer, sensors, stops = None, {}, {}
    if has_timer:
        network, operation = align_with_diodes(network, operation, probes)
        timer = propose_timer(len(inputs), network.gates.dead_time)
        sensors = propose_sensors(network, operation.states, probes)
        stops = find_stops(network, operation)
        warn_of_shunts(network, operation, stops)
        _note_dead_time(network, timer.dead_time)
    formulas = write_formulas(network, probes, operation.modes, inputs, sensors, stops)
    outputs = list(zip(names, reference.tolist(), strict=True))
    return Draft(network, operation, formulas, inputs, sample_time, outputs, timer)


def _note_dead_time(network: Network, dead_time: float) -> None:
    notes = network.netlist.notes
    if dead_time:
        notes[notes.index(IDEAL_SWITCHES)] = (
            "A switch is its on-resistance or else open. In a dead time, a leg is taken to be in "
            "one of its two positions, so the drop of the diode that conducts then is left out."
        )
    elif has_leg(network):
        network.netlist.warnings.append(
            "No dead time can be read from the netlist's gate drive, so the proof will cover none. "
            "Put your board's dead_time in [timer]."
        )


def _read_probe(netlist: Netlist, text: str) -> Probe:
    match = re.fullmatch(r"\s*([vi])\s*\((.+)\)\s*", str(text), re.IGNORECASE)
    words = [word.strip() for word in match[2].split(",")] if match else []
    is_current = bool(match and match[1].lower() == "i")
    if not match or len(words) > (1 if is_current else 2):
        raise InputError(f"output: {shown(text)} is not of the form v(out), v(a,b) or i(L1)")
    if is_current:
        parts = {part.name.lower(): part.name for part in netlist.parts}
        if words[0].lower() not in parts:
            raise InputError(
                f"output: there is no part {words[0]}; {suggestion(words[0], parts.values())}"
            )
        return Probe(branch=parts[words[0].lower()])
    known = sorted({node for part in netlist.parts for node in part.nodes})
    nodes = []
    for word in map(node_name, words):
        # KiCad puts a slash before a label. A node of a subcircuit is X1.mid, or else X1_mid.
        options = [node for node in (word, f"/{word}") if node in known]
        options += [node for node in known if re.sub("[.:]", "_", node) == word.replace(":", "_")]
        if not options:
            raise InputError(f"output: there is no node {word}; {suggestion(word, known)}")
        nodes.append(options[0])
    return Probe((*nodes, GROUND)[:2])


def _require_kept(network: Network, name: str, probe: Probe) -> None:
    nodes = {node for part in network.branches for node in part.nodes}
    branches = ("", *(part.name for part in network.branches))
    if not (set(probe.nodes) <= nodes and probe.branch in branches):
        raise InputError(
            f"output: {name} is not in the power stage, or that has no ground (0); choose a node "
            "or a part that carries the load"
        )


def _complete(draft: Draft) -> tuple[str, list[str], str]:
    """Add proposals to the draft, and try to design for them.

    Returns the file's text, the design's warnings, and the reason if there is no design.
    """

    def load(text: str) -> Problem:
        try:
            return Problem._from_text(text, "circuit", {}, {})
        except InputError as error:
            raise InputError(
                f"{draft.network.netlist.path}: its equations make no problem file: {error}"
            ) from None

    operation = draft.operation
    count = len(draft.inputs)
    wide = (_ROUGH_BOX * np.abs(operation.x).max() + 1) * np.ones(len(operation.x))
    rough = load(draft.text([0], (-wide).tolist(), wide.tolist(), {"R": [1] * count, "horizon": 1}))
    is_current = np.array([name[0] == "i" for name in operation.states])
    netlist, own = draft.network.netlist, draft.network.gates.period
    usual = propose_period(rough, operation.pattern, is_current)
    if draft.timer:
        own = draft.sample_time
    elif not own:
        netlist.notes.append(
            f"The netlist gives no switching frequency, so {_kilohertz(usual)} is proposed."
        )
    review(draft.network, operation, draft.formulas, own or usual)

    def attempt(period: float) -> tuple[str, list[str], str]:
        if draft.timer:
            found = propose_for_timer(rough, operation.x, is_current)
        else:
            found = propose(rough, operation.pattern, period, is_current)
        mpc: dict[str, Any] = {"R": [found.R] * count, "horizon": found.horizon}
        # A design that fails for its terminal set names the ellipsoidal one as the remedy.
        for extra in ({}, {"terminal_set": "ellipsoidal"}):
            text = draft.text(found.modes, found.lower, found.upper, mpc | extra)
            try:
                return text, compute_design(load(text)).warnings, ""
            except NoSolutionError as error:
                if "ellipsoidal" not in (refusal := str(error)):
                    break
        return text, [], refusal

    text, warnings, refusal = attempt(own or usual)
    if refusal and is_unloaded(operation) and netlist.warnings[1:]:
        return text, [], "The converter has no load, and the warnings below say why."
    if draft.timer or "[conduction]" not in refusal:
        return text, warnings, refusal
    remedy = f" {_WITH_A_TIMER}" if find_stops(draft.network, operation) else ""
    # A diode that stops at the netlist's own frequency may conduct throughout at a higher one.
    for period in (usual, usual / 2):
        if period < (own or usual):
            netlist.warnings.append(
                f"At {_kilohertz(own or usual)}, a diode would stop conducting within the period, "
                f"which the equations do not cover. So the cycle is near {_kilohertz(period)}."
            )
            if not (faster := attempt(period))[2]:
                netlist.warnings[-1] += remedy
                return faster
            netlist.warnings.pop()
    return text, warnings, refusal + remedy


def _kilohertz(period: float) -> str:
    return f"{1e-3 / period:.4g} kHz"
