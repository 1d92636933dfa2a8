"""One closed-loop run, and the figures that an engineer reads from it."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import as_index, as_state
from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.law import Law
from lcmpc_explicit.controllers.nominal.online import ExactLaw, StandardLaw
from lcmpc_explicit.controllers.runs import Runs, repeating_period, run_loops, settled_from
from lcmpc_explicit.controllers.scenario import Bench, Scenario
from lcmpc_explicit.controllers.waveform import Played, breaks_limits, needs_player
from lcmpc_explicit.cycle.candidates import switching_frequency
from lcmpc_explicit.cycle.diagnosis import error_without_ripple
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.host import write_csv
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.text import Displayed, as_text, distinct_names

_BAND = 0.02  # of an output's size: within this of its final mean, it has settled
_LEAST_SIZE = 0.05  # of an output's peak: the size that is taken for one that ends near 0


class Run(Displayed):
    """A run of K steps; made by `simulate`. It ends early if the controller has no mode.

    Attributes
    ----------
    design : Design
    controller : str
    time : (K + 1,) array
    states : (K + 1, n) array
    phases, modes, status : (K,) int arrays
    outputs : (K, ny) array
        At the samples. With a timer or a diode, `waveform` has what lies between them.
    """

    def __init__(self, law: Law, bench: Bench, runs: Runs) -> None:
        self.design, self.controller = runs.design, law.kind
        self._law, self._bench, self._runs = law, bench, runs
        steps = int((runs.modes[0] >= 0).sum())
        self.time = np.arange(steps + 1) * self.design.problem.plant.sample_time
        self.states = runs.states[0, : steps + 1]
        self.phases, self.modes, self.status = (
            array[0, :steps].astype(np.int64) for array in (runs.phases, runs.modes, runs.status)
        )

    @cached_property
    def outputs(self) -> Floats:
        """The true plant's outputs, shape (K, ny)."""
        plants = map(self._bench.plant, range(len(self.modes)))
        rows = [
            p.C[u] @ x + p.d[u] for p, u, x in zip(plants, self.modes, self.states, strict=False)
        ]
        return np.reshape(rows, (len(self.modes), self.design.problem.reference.shape[1]))

    def waveform(self, points: int = 32) -> tuple[Floats, Floats, Floats]:
        """The times (T,), states (T, n) and outputs (T, ny) within the samples.

        Each value is the mean over one of ``points`` equal parts of a sample, which must be a power
        of two. Without a timer or a diode, they are the values at the samples.
        """
        problem = self.design.problem
        if not (isinstance(points, int) and points.bit_count() == 1 and points > 0):
            raise InputError(f"points: {points!r} is no power of two; give 1, 2, 4, 8, ...")
        if not needs_player(problem):
            return self.time[:-1], self.states[:-1], self.outputs
        ny, n = problem.plant.C.shape[1:]
        mean = self._play(points).mean[..., : ny + n].reshape(-1, ny + n)
        time = (np.arange(len(mean)) + 1 / 2) / points * problem.plant.sample_time
        return time, mean[:, ny:], mean[:, :ny]

    def _play(self, windows: int) -> Played:
        return self._bench.play(np.arange(len(self.modes)), self.states[:-1], self.modes, windows)

    @cached_property
    def _within(self) -> Played | None:
        """Each whole sample in continuous time, if the problem has a timer or a diode."""
        return self._play(1) if needs_player(self.design.problem) else None

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc simulate --json``.

        Steady-state figures are over the whole periods of the last quarter, and None for a run
        that stopped. With a timer or a diode, all figures are in continuous time.
        """
        runs, law = self._runs, self._law
        reasons = self._bench.departures(law)  # why the proof does not cover this run
        if not (len(self.status) and self.status[0] == law.proven_status):
            reasons.append(f"the start is not {law.proven_status.name}")
        last_quarter = runs.modes[:, -max(len(self.modes) // 4, 2) :]
        locked = runs.locked if law.follows_cycle else repeating_period(last_quarter)
        problem, reached, violated = self.design.problem, self.states, runs.violated[0]
        if within := self._within:
            ny, n = problem.plant.C.shape[1:]
            low, high = (part[:, 0, ny : ny + n] for part in (within.low, within.high))
            reached = np.vstack([reached, low, high])
            if problem.timer:
                violated |= breaks_limits(problem, within.low, within.high).any()
        return {
            "controller": self.controller,
            "state": self.states[0].tolist(),
            "phase": int(runs.phases[0, 0]),
            "steps": len(self.modes),
            "completed": not runs.stopped[0],
            "violated": bool(violated),
            "locked": bool(locked[0] and not runs.stopped[0]),
            "proven": not reasons,
            "outside_proof": reasons,
            "cost": float(runs.cost[0]) if law.follows_cycle and not runs.stopped[0] else None,
            "final_state": self.states[-1].tolist(),
            "minimum": reached.min(axis=0).tolist(),
            "maximum": reached.max(axis=0).tolist(),
        } | self._steady_state()

    def _steady_state(self) -> dict[str, Any]:
        problem = self.design.problem
        plant = problem.plant
        p = problem.period
        keys = ("mean_error", "rms_error", "ripple", "mean_state", "switching_frequency")
        if self._runs.stopped[0] or len(self.modes) < p:
            return dict.fromkeys((*keys, "settling_time", "thd", "discontinuous", "near_reference"))
        tail = max(len(self.modes) // 4 // p, 1) * p  # the whole periods of the last quarter
        y = low = high = self.outputs
        x = self.states[:-1]
        if within := self._within:
            ny, n = plant.C.shape[1:]
            y, low, high = (part[:, 0, :ny] for part in (within.mean, within.low, within.high))
            x = within.mean[:, 0, ny : ny + n]
        reference = problem.reference[self.phases % len(problem.reference)]
        if not self._law.follows_cycle:  # then the reference follows the set points
            reference = np.array([self._bench.true_problem(k).reference[0] for k in range(len(y))])
        error = y - reference
        mean_error = error[-tail:].mean(axis=0)
        values = (
            mean_error,
            np.sqrt((error[-tail:] ** 2).mean(axis=0)),
            (high - reference)[-tail:].max(axis=0) - (low - reference)[-tail:].min(axis=0),
            x[-tail:].mean(axis=0),
            switching_frequency(problem, self.modes[-tail - 1 :]),
        )
        # The mean over one period takes the ripple out; the band allows for what is left of it.
        sums = np.cumsum(np.vstack([error[:1] * 0, error]), axis=0)
        drift = np.abs((sums[p:] - sums[:-p]) / p - mean_error)
        size = np.maximum(np.abs(y[-tail:]).max(axis=0), _LEAST_SIZE * np.abs(y).max(axis=0))
        step = float(settled_from((drift <= _BAND * size).all(axis=1)))
        figures = {key: np.asarray(value).tolist() for key, value in zip(keys, values, strict=True)}
        miss = error_without_ripple(error[-tail:], reference[-tail:])
        stopped = within.stopped[-tail:] if within and problem.unidirectional else None
        return figures | {
            "near_reference": bool((miss <= self._law.allowed_miss()).all()),
            "settling_time": step * plant.sample_time if step < np.inf else None,
            "thd": harmonic_distortion(y[-tail:], problem.reference),
            "discontinuous": None if stopped is None else float(stopped.mean()),
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each step: time, phase, mode, status, states, inputs and outputs."""
        plant = self.design.problem.plant
        names = [*plant.states, *plant.inputs, *(f"output {name}" for name in plant.outputs)]
        numbers = np.hstack([self.states[:-1], plant.u[self.modes], self.outputs]).tolist()
        own = ["time", "phase", "mode", "status"]
        rows = (
            [f"{self.time[k]:.12g}", self.phases[k], self.modes[k], self.status[k], *row]
            for k, row in enumerate(numbers)
        )
        write_csv(path, [[*own, *distinct_names(map(as_text, names), own)], *rows])

    def __str__(self) -> str:
        from lcmpc_explicit.verify.comparison import tabulate_runs  # which imports this module

        data, plant = self.summary(), self.design.problem.plant
        start = ",".join(f"{value:g}" for value in data["state"])
        reasons = "; ".join(data["outside_proof"])
        lines = [
            f"{self.controller} from {start}, phase {data['phase']}: {data['steps']:,} steps, "
            + (f"NOT PROVEN ({reasons})" if reasons else "within the proof"),
            f"outputs ({', '.join(plant.outputs)}); peaks of ({', '.join(plant.states)})",
        ]
        return "\n".join([*lines, *tabulate_runs([data])])

    def __repr__(self) -> str:
        return f"<Run of {self.controller!r}: {len(self.modes)} steps>"


def harmonic_distortion(y: Floats, reference: Floats) -> list[float | None] | None:
    """Each output's RMS apart from its mean and fundamental, over the fundamental's RMS.

    ``y`` spans whole periods. The fundamental is the reference's strongest line; a constant
    reference has none.
    """
    if len(reference) < 3:
        return None
    lines = np.abs(np.fft.rfft(reference, axis=0))[1:]
    power = np.abs(np.fft.fft(y, axis=0)) ** 2
    result: list[float | None] = []
    for i in range(y.shape[1]):
        line = (int(lines[:, i].argmax()) + 1) * len(y) // len(reference)
        # The fundamental has a line at its positive frequency and one at its negative, which may
        # be the same line.
        wanted = power[list({line, len(y) - line}), i].sum()
        varies = np.ptp(reference[:, i]) > 0 and wanted > 0
        result.append(float(np.sqrt(max(power[1:, i].sum() / wanted - 1, 0))) if varies else None)
    return result


def run_controller(
    controller: Law, bench: Bench, x: ArrayLike, phase: int | None, steps: int | None
) -> Run:
    """One run of ``controller``, which picks the starting phase unless it is given."""
    problem = controller.design.problem
    state = as_state(x, len(problem.lower))
    if not np.isfinite(state).all():
        raise InputError("state: holds NaN or infinity; give finite numbers")
    for name, value in zip(problem.plant.states, state, strict=True):
        if name in problem.unidirectional and value < 0:
            raise InputError(
                f"state: a diode keeps {name} at 0 or above, so it cannot start at {value:g}"
            )
    if phase is None:
        first_reading = bench.measure(0, state[None], np.zeros(1, int), bench.errors(1)[0, 0])[0]
        phase = controller.choose_phase(first_reading)
        if phase < 0:
            raise NoSolutionError(
                f"the {controller.kind} controller has no mode at {state.tolist()}, because "
                f"{controller.why_no_mode(first_reading)}"
            )
    phases = np.array([as_index(phase, problem.period, "phase")])
    steps = bench.count_steps(steps, controller.run_length(bench.last_change))
    return Run(controller, bench, run_loops(controller, bench, state[None], phases, steps))


def find_controller(source: Table | Design, kind: str | None) -> Law:
    """The law of this kind; by default a table's best, or a design's exact MPC."""
    design = source if isinstance(source, Design) else catalog_of(source).store.design
    if kind == StandardLaw.kind:
        return StandardLaw(design)
    if kind == ExactLaw.kind or (kind is None and isinstance(source, Design)):
        return ExactLaw(design)
    if isinstance(source, Design):
        raise InputError(f"controller: {kind!r} needs a table; build one, or use exact or standard")
    return catalog_of(source).kind(kind).law


def law_of(run: Run) -> Law:
    """The law that made a run, for the rest of this package."""
    return run._law


def simulate(
    source: Table | Design,
    x: ArrayLike,
    *,
    phase: int | None = None,
    controller: str | None = None,
    steps: int | None = None,
    scenario: Scenario | None = None,
    seed: int = 0,
) -> Run:
    """Run a controller in closed loop from the state ``x``.

    Parameters
    ----------
    source : Table or Design
    x : (n,) array_like
    phase : int, optional
        By default the feasible phase of least cost.
    controller : str, optional
        One of a table's kinds, "exact" for exact MPC or "standard" for output-tracking FCS-MPC.
        By default a table's "regulator", else its "certified" ("nearest" if it has no proof), or a
        design's "exact".
    steps : int, optional
        By default enough to settle.
    scenario : Scenario, optional
        A plant or a measurement that differs from the problem's.
    seed : int
        Of the measurement errors and disturbances.
    """
    chosen = find_controller(source, controller)
    return run_controller(chosen, Bench(chosen.design.problem, scenario, seed), x, phase, steps)
