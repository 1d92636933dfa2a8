"""A run against a circuit, and where that parts from the model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.circuit.parts import listed_names
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.controllers.waveform import Played, needs_player
from lcmpc_explicit.cycle.candidates import switching_frequency
from lcmpc_explicit.host import write_csv
from lcmpc_explicit.problem import conduction_of, flow_of, patterns_of, positions_of
from lcmpc_explicit.problem.conduction import breaks_conduction
from lcmpc_explicit.problem.views import constraint_names, constraints
from lcmpc_explicit.text import (
    Section,
    as_text,
    distinct_names,
    format_numbers,
    format_sections,
    format_warnings,
)
from lcmpc_explicit.verify.run import Run, law_of

_PARTING = 0.1  # of a state's largest step: a sample that the model misses by more gets a warning
_OFF = 0.02  # of the reference; of the output's range, if the reference is 0


class Waveforms(NamedTuple):
    """What the simulator gave. The last mode is -1 if the controller had none."""

    time: Floats  # (T,)
    states: Floats  # (T, n)
    samples: Floats  # (K + 1, n), or (K, n) if it had none
    modes: Ints  # (K,)
    status: Ints  # (K,)


class Wiring(NamedTuple):
    """How the controller was connected to the circuit."""

    matches: Mapping[str, str]  # the netlist's name for each state and each input
    sensors: Mapping[str, str | None]  # the voltage that each read; None if it read its expression
    gapless: Sequence[str] = ()  # the inputs that got no gap, as no diode would conduct in it


class Reading(NamedTuple):
    """How much of the netlist ngspice was given as the user wrote it."""

    shared: Sequence[str] = ()  # the parts that it got as we understand them
    omitted: Sequence[str] = ()  # those outside the power stage that it did not get
    failure: str = ""  # why it got none of the user's own text, if so

    def __str__(self) -> str:
        if self.failure:
            return "ngspice was given our reading of the netlist, so this check shares that reading"
        text = "ngspice read the netlist's own text"
        if self.omitted:
            text += f", without {listed_names(self.omitted)}"
        if self.shared:
            text += f"; for {listed_names(self.shared)} this check shares our reading"
        return text


class CircuitRun:
    """A run of exported C against a netlist; made by `simulate_netlist`.

    Attributes
    ----------
    time : (T,) array
        The simulator's own steps.
    states : (T, n) array
    modes, status : (K,) int arrays
        At the samples.
    model : Run
        The same controller from the same start, on the problem's equations.
    """

    def __init__(
        self,
        netlist: str,
        wiring: Wiring,
        bench: Bench,
        model: Run,
        waveforms: Waveforms,
        steps: int,
        unmodelled: list[str],
        reading: Reading | None = None,
    ) -> None:
        self._reading = reading or Reading()
        self._unmodelled = unmodelled  # the parameters that were set in the circuit alone
        self._netlist, self._wiring, self._bench, self.model = netlist, wiring, bench, model
        self.time, self.states, self._samples = waveforms[:3]
        self.modes, self.status = (part[waveforms.modes >= 0] for part in waveforms[3:])
        self._problem, self._completed = bench.problem, len(self.modes) == steps

    @cached_property
    def _sample(self) -> Ints:
        """The sample (T,) that each of the simulator's steps ends in."""
        count = np.ceil(self.time / self._problem.plant.sample_time - 1e-6).astype(int)
        return np.clip(count - 1, 0, max(len(self.modes) - 1, 0))

    def _positions(self, steps: Ints) -> Ints:
        """The position that the controller asked for in each of these steps of the simulator."""
        mode = self.modes[self._sample[steps]]
        if not (patterns := patterns_of(self._problem)):
            return mode
        middle = (self.time[steps] + self.time[steps - 1]) / 2
        share = middle / self._problem.plant.sample_time - self._sample[steps]
        edges, position = patterns.segments
        return position[mode, (share[:, None] > edges[mode, 1:-1]).sum(axis=1)]

    @cached_property
    def _played(self) -> Played | None:
        """With a timer or a diode, each sample on the model, from the circuit's state and mode."""
        if not (needs_player(self._problem) and (count := len(self.modes))):
            return None
        return self._bench.play(np.arange(count), self._samples[:count], self.modes)

    @cached_property
    def _residuals(self) -> Floats:
        """The circuit's next state (K, n), less the model's from the same state and mode."""
        x, first = self._samples, int(self.model.phases[:1].sum())
        if self._played:
            return x[1:] - self._played.x
        ahead = [
            self._bench.advance(k, x[k : k + 1], np.array([first + k]), mode[None])[0]
            for k, mode in enumerate(self.modes)
        ]
        return x[1:] - np.reshape(ahead, (-1, x.shape[1]))

    @cached_property
    def _broken(self) -> list[tuple[int, str]]:
        """The first sample at which each constraint or condition is broken, and its name."""
        problem, x, allowed = self._problem, self._samples, constraints(self._problem)
        outside = x[1:] @ allowed.H.T > allowed.h
        if problem.timer and len(outside):  # which promises the limits at all times
            np.logical_or.at(outside, self._sample, self.states @ allowed.H.T > allowed.h)
        found = dict(zip(constraint_names(problem), outside.T, strict=True))
        rows = conduction_of(self._bench.true_problem(0))
        for k, name in enumerate(problem.conduction):
            # A real diode holds its current at 0, where the model's would go on falling.
            found[f'"{name}"'] = (
                self._played.high[:, 0, k - len(problem.conduction)] > 0
                if self._played
                else breaks_conduction(rows[:, [k]], x[:-1], x[1:] - self._residuals, self.modes)
            )
        return sorted(
            (int(broken.argmax()) + 1, name) for name, broken in found.items() if broken.any()
        )

    @cached_property
    def _steady(self) -> dict[str, Any]:
        """Over the whole periods of the last quarter, in continuous time."""
        problem, count = self._problem, len(self.modes)
        keys = ("mean_output", "mean_error", "ripple", "switching_frequency")
        if not self._completed or count < problem.period:
            return dict.fromkeys(keys)
        tail = max(count // 4 // problem.period, 1) * problem.period
        true = self._bench.true_problem(count)
        own = np.flatnonzero(self._sample >= count - tail)
        own = own[own > 0]
        plant, position = positions_of(true), self._positions(own)
        ends = [
            np.einsum("kij,kj->ki", plant.C[position], self.states[k]) + plant.d[position]
            for k in (own - 1, own)
        ]
        mean = np.average(sum(ends) / 2, axis=0, weights=self.time[own] - self.time[own - 1])
        wanted = (problem if law_of(self.model).follows_cycle else true).reference.mean(axis=0)
        frequency = switching_frequency(problem, self.modes[-tail - 1 :])
        values = (mean, mean - wanted, np.ptp(ends[1], axis=0), frequency)
        return {key: np.asarray(value).tolist() for key, value in zip(keys, values, strict=True)}

    @property
    def passed(self) -> bool:
        """Whether it always had a mode, broke no limit, and ended about where the model does."""
        agrees = self._departure is not None and not self._is_off(self._departure)
        return self._completed and not self._broken and agrees

    @cached_property
    def _departure(self) -> Floats | None:
        """The mean outputs (ny,) at the samples of the last quarter, less the model's.

        None if the two cannot be compared, as one of them was left without a mode.
        """
        count, plant = len(self.modes), self._bench.plant(len(self.modes))
        if not 0 < count <= len(self.model.modes):
            return None
        tail = slice(count - max(count // 4, 1), count)
        modes = self.modes[tail]
        ours = np.einsum("kij,kj->ki", plant.C[modes], self._samples[tail]) + plant.d[modes]
        return np.mean(ours - self.model.outputs[tail], axis=0)

    def _is_off(self, error: Floats) -> bool:
        problem = self._problem
        size = np.abs(problem.reference).max(axis=0)
        span = (np.abs(problem.plant.C) @ (problem.upper - problem.lower)).max(axis=0)
        span = span + np.ptp(problem.plant.d, axis=0)
        return bool((np.abs(error) > _OFF * np.where(size > 0, size, span)).any())

    @cached_property
    def _allowed_residual(self) -> Floats:
        """How far (n,) the model may miss a sample without a warning."""
        problem, x = self._problem, self._samples
        moved = np.abs(np.diff(x, axis=0)).max(axis=0, initial=0)
        allowed = problem.hardware.disturbance
        if problem.timer and (flow := flow_of(problem)):
            # A period ends about where it began, so it is the ripple that counts.
            moved = np.abs(self.states - x[self._sample]).max(axis=0)
            # The model's dead time delays the rising edge, and the circuit's may delay the other.
            rates = np.einsum("pij,kj->kpi", flow.A, x) + flow.b[0]
            allowed = allowed + 2 * problem.timer.dead_time * np.ptp(rates, axis=1).max(axis=0)
        return allowed + _PARTING * (moved + 1e-4 * (problem.upper - problem.lower))

    @cached_property
    def warnings(self) -> list[str]:
        """Where the circuit and the model part: a sentence for each, with a remedy."""
        problem, found = self._problem, []
        if self._broken:
            k, name = self._broken[0]
            found.append(
                f"The circuit breaks {name} after {self._when(k)}; keep the load and the start "
                "within what the table was built for."
            )
        if not self._completed:
            found.append(
                f"The controller has no mode after {self._when(len(self.modes))}, at "
                f"{format_numbers(self._samples[-1])}; start nearer the cycle, or mend the model."
            )
        missed = np.abs(self._residuals) > self._allowed_residual
        for i in np.flatnonzero(missed.any(axis=0)):
            k = int(missed[:, i].argmax())
            found.append(
                f"The circuit parts from the model in {missed[:, i].sum():,} samples, first after "
                f"{self._when(k)}: in mode {self.modes[k]}, {problem.plant.states[i]} ends "
                f"{self._residuals[k, i]:+.3g} from where its equation leads. Import the netlist "
                "again if it has changed, or state that much as a disturbance in [hardware]."
            )
        if self._reading.failure:
            found.append(
                "This check shares our reading of the netlist, and cannot show a part that was "
                f"misread. ngspice could not run the netlist's own text: {self._reading.failure}"
            )
        error = np.array(self._steady["mean_error"] or 0)
        if self._unmodelled:
            found.append(
                f"The problem has no parameter {', '.join(self._unmodelled)}, so only the circuit "
                "was changed, and it is compared with the model as that was written. Use the "
                "netlist's names in the problem file to change both."
            )
        if self._departure is None:
            found.append(
                "The circuit's mean output was not compared with the model's, because on the "
                f"model the controller has no mode after {self._when(len(self.model.modes))}; "
                "keep the load and the start within what the table was built for."
                if len(self.modes)
                else "The circuit was not compared with the model, as it ran for no sample."
            )
        elif self._is_off(self._departure):
            found.append(
                f"The circuit's mean output ends {format_numbers(self._departure)} from the "
                "model's. Look for a part that the equations lack, or that has another value there."
            )
        elif self._is_off(error):
            remedy = "run it for more --steps"
            if law_of(self.model).follows_cycle:
                remedy = "only a regulator corrects that, so add [ranges] or [tolerances]"
            found.append(f"The circuit's mean output is off by {format_numbers(error)}; {remedy}.")
        return found

    def _when(self, sample: int) -> str:
        return f"{1e3 * sample * self._problem.plant.sample_time:.4g} ms"

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc simulate --netlist --json``."""
        proven = np.isin(self.status, (Status.CERTIFIED, Status.SAFE))
        return {
            "netlist": self._netlist,
            "controller": self.model.controller,
            "matches": dict(self._wiring.matches),
            "sensors": dict(self._wiring.sensors),
            "reading": str(self._reading),
            "own_text": not self._reading.failure,
            "state": self._samples[0].tolist(),
            "steps": len(self.modes),
            "passed": self.passed,
            "completed": self._completed,
            "violated": bool(self._broken),
            "proven_samples": int(proven.sum()),
            "minimum": self.states.min(axis=0).tolist(),
            "maximum": self.states.max(axis=0).tolist(),
            **self._steady,
            "residual": np.abs(self._residuals).max(axis=0, initial=0).tolist(),
            "departure": None if self._departure is None else self._departure.tolist(),
            "model": self.model.summary(),
            "warnings": self.warnings,
        }

    def _hardware_rows(self) -> list[tuple[str, str]]:
        """What the gates were given, and what the sensors read."""
        rows, timer, wiring = [], self._problem.timer, self._wiring
        if timer:
            text = f"centred, with {timer.levels} levels"
            if timer.dead_time:
                text += f" and {1e9 * timer.dead_time:.4g} ns of dead time"
            if wiring.gapless:
                text += f"; it only delays {listed_names(wiring.gapless)}, whose leg has no diodes"
            rows.append(("pulses", text))
        if wiring.sensors:
            read = (
                f"{name} reads {voltage or self._problem.sensors[name]}"
                for name, voltage in wiring.sensors.items()
            )
            rows.append(("sensors", ", ".join(read)))
        return rows

    def sections(self) -> list[Section]:
        """The figures, under their headings."""
        data, plant = self.summary(), self._problem.plant
        status = law_of(self.model).proven_status.name
        renamed = ", ".join(
            f"{ours} is {theirs}" for ours, theirs in self._wiring.matches.items() if ours != theirs
        )
        start = zip(plant.states, data["state"], strict=True)
        rows = [("taken", renamed)] if renamed else []
        rows += [
            *self._hardware_rows(),
            ("start", ", ".join(f"{name} = {x:.4g}" for name, x in start)),
            ("status", f"{status} at {data['proven_samples']:,} of {data['steps']:,} samples"),
        ]
        if data["mean_output"]:
            error = format_numbers(data["mean_error"])
            if on_model := data["model"]["mean_error"]:
                error += f"; on the model {format_numbers(on_model)}"
            rows += [
                ("mean output", format_numbers(data["mean_output"])),
                ("mean error", error),
                ("ripple", f"{format_numbers(data['ripple'])} peak to peak"),
                ("switching", f"{data['switching_frequency']:.0f} Hz"),
            ]
        residuals = zip(plant.states, data["residual"], strict=True)
        worst = ", ".join(f"{name} {x:.2g}" for name, x in residuals)
        rows.append(("residual", f"in one sample the model misses by at most: {worst}"))
        departure = "NOT COMPARED with the model's run"
        if data["departure"] is not None:
            departure = f"the mean output ends {format_numbers(data['departure'])} from the model's"
        rows += [("departure", departure), ("reading", data["reading"])]
        verdict = "PASSED" if self.passed else "FAILED"
        title = f"{verdict}: the C of {data['controller']} against {self._netlist} in ngspice"
        return [Section(title, rows)]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each of the simulator's steps: time, mode, status and states."""
        own, names = ["time", "mode", "status"], map(as_text, self._problem.plant.states)
        modes, status = (np.append(part, -1)[self._sample] for part in (self.modes, self.status))
        rows = zip(self.time, modes, status, *self.states.T, strict=True)
        write_csv(path, [[*own, *distinct_names(names, own)], *rows])

    def __str__(self) -> str:
        return "\n".join([*format_sections(self.sections()), *format_warnings(self.warnings)])

    def __repr__(self) -> str:
        return f"<CircuitRun of {self.model.controller!r}: {len(self.modes)} steps>"
