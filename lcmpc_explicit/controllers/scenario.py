"""The bench that a controller runs on: the true plant, and how its state is measured."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.law import Law
from lcmpc_explicit.controllers.waveform import (
    Played,
    Player,
    first_positions,
    needs_player,
    usual_probes,
)
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import (
    Adc,
    Hardware,
    Plant,
    Problem,
    conduction_of,
    flow_of,
    positions_of,
    reads_states,
    sensors_of,
)
from lcmpc_explicit.problem.hardware import quantise

_MOST_STEPS = 10**7


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """How the bench differs from the problem. By default it is the problem, [hardware] included.

    Attributes
    ----------
    parameters : mapping
        Other values for the file's parameters, such as ``{"Is": 3}``.
    changes : sequence of (seconds, mapping)
        Parameters that step to a new value during the run.
    noise : (n,) array_like, optional
        Bounds of a uniform error of each reading, in place of the problem's. The problem's own
        errors are drawn at their worst: each sample lies at one bound or the other.
    adc_bits : int, optional
        Measure through a converter of this many bits that spans the constraints.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    changes: Sequence[tuple[float, Mapping[str, float]]] = ()
    noise: ArrayLike | None = None
    adc_bits: int | None = None


class Bench:
    """A scenario made concrete. All runs of a batch meet the same errors, so each replays alone."""

    def __init__(self, problem: Problem, scenario: Scenario | None, seed: int) -> None:
        scenario = scenario or Scenario()
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed: {seed!r} is not a whole number from 0 up")
        self.problem, self._seed, self._uniform = problem, seed, scenario.noise is not None
        true = problem.with_parameters(scenario.parameters) if scenario.parameters else problem
        self._plants = [(0, true)]
        for seconds, values in sorted(scenario.changes, key=lambda change: change[0]):
            if not 0 <= seconds < np.inf:
                raise InputError(f"step: the time {seconds} is not a number of seconds from 0 up")
            true = true.with_parameters(values)
            self._plants.append((round(seconds / problem.plant.sample_time), true))
        if any(one.plant.sample_time != problem.plant.sample_time for _, one in self._plants):
            raise InputError("the sample time belongs to the controller; vary other parameters")

        model, adc = problem.hardware, problem.hardware.adc
        self._own_adc = scenario.adc_bits is not None
        if scenario.adc_bits is not None:
            if not reads_states(problem):
                raise InputError(
                    "adc_bits: it spans the constraints, and [sensors] reads other things; "
                    "change [adc] in the problem instead"
                )
            bits = Adc(gain=1, offset=0, bits=scenario.adc_bits).bits
            adc = Adc(
                gain=(problem.upper - problem.lower) / 2.0**bits, offset=problem.lower, bits=bits
            )
        noise = model.measurement_error if scenario.noise is None else scenario.noise
        asked = Hardware(measurement_error=noise, disturbance=model.disturbance, adc=adc)
        self._hardware = problem.replace(hardware=asked).hardware

    @property
    def last_change(self) -> int:
        """The step at which the plant last changes."""
        return self._plants[-1][0]

    def count_steps(self, steps: int | None, default: int) -> int:
        """The length of a run, as given or by default. It must outlast the last change."""
        steps = default if steps is None else steps
        if not isinstance(steps, int | np.integer) or not self.last_change < steps <= _MOST_STEPS:
            raise InputError(
                f"steps: {steps!r} is out of range; give from {self.last_change + 1} (past any "
                f"change of the plant) to {_MOST_STEPS:,}"
            )
        return int(steps)

    def departures(self, law: Law) -> list[str]:
        """Why the proof of this law does not cover this bench; empty if it does."""
        hardware, noise = self.problem.hardware, law.covered_noise()
        reasons = law.departures([one for _, one in self._plants])
        used = self._hardware
        actual = used.measurement_error + (used.adc.gain if used.adc else 0)
        proven = noise + (hardware.adc.gain if hardware.adc else 0)
        if (actual > proven * (1 + 1e-12)).any():
            reasons.append("the measurement error exceeds the problem's [hardware] and [adc]")
        if self._own_adc:
            reasons.append("the ADC saturates at the constraints, and is not the problem's [adc]")
        return reasons

    def true_problem(self, step: int) -> Problem:
        """The problem with the parameters that hold during this step."""
        return next(one for start, one in reversed(self._plants) if start <= step)

    def plant(self, step: int) -> Plant:
        """The true plant during this step."""
        return self.true_problem(step).plant

    def conditions(self, step: int) -> Floats:
        """The true values (1, k) of the ranges during this step."""
        parameters = self.true_problem(step).parameters
        return np.array([[parameters[name] for name in self.problem.ranges]])

    def new_conditions(self, step: int) -> Floats | None:
        """The same if the plant changes at this step, or if it is the first; otherwise None."""
        return self.conditions(step) if any(start == step for start, _ in self._plants) else None

    def errors(self, steps: int) -> Floats:
        """The measurement error and the disturbance at each step, shape (steps, 2, readings)."""
        error, disturbance = self._hardware.measurement_error, self._hardware.disturbance
        unit = np.random.default_rng(self._seed).uniform(-1, 1, (steps, 2, len(error)))
        # Every error lies at one of its bounds, except for the scenario's own uniform noise.
        at_bound = slice(1 if self._uniform else 0, None)
        unit[:, at_bound] = np.sign(unit[:, at_bound])
        return unit * [error, np.pad(disturbance, (0, len(error) - len(disturbance)))]

    def measure(self, step: int, x: Floats, mode: Ints, error: Floats) -> Floats:
        """What the controller sees: each reading with its error, through an ADC that saturates."""
        if self.problem.sensors:
            rows = sensors_of(self.true_problem(step))[first_positions(self.problem)[mode]]
            x = np.einsum("kij,kj->ki", rows[..., :-1], x) + rows[..., -1]
        return quantise(self._hardware.adc, x + error)

    def advance(self, step: int, x: Floats, phase: Ints, mode: Ints) -> Floats:
        """The next true states, before the disturbance."""
        if needs_player(self.problem):
            return self.play(np.full(len(x), step), x, mode).x
        plant = self.plant(step)
        return np.einsum("kij,kj->ki", plant.A[mode], x) + plant.b[phase % len(plant.b), mode]

    def play(self, steps: Ints, x: Floats, mode: Ints, windows: int = 1) -> Played:
        """Follow each of these samples in continuous time. The dead time delays the rising edges.

        The probes are the outputs, then the states, and then rows that must not be above 0.
        """
        plant = np.searchsorted([start for start, _ in self._plants], steps, side="right") - 1
        return self._player.play(x, plant, mode, np.zeros(len(x), bool), windows=windows)

    @cached_property
    def _player(self) -> Player:
        rates, outputs, conduction = [], [], []
        for _, one in self._plants:
            flow, positions = flow_of(one), positions_of(one)
            assert flow is not None
            rates.append(np.dstack([flow.A, flow.b[0]]))
            outputs.append(np.dstack([positions.C, positions.d]))
            conduction.append(conduction_of(one))
        probes = usual_probes(self.problem, np.array(outputs), np.array(conduction))
        return Player(self.problem, np.array(rates), probes)
