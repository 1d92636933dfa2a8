"""A control law answers for many runs at once. `Controller` wraps one for a single run."""

from __future__ import annotations

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.cycle.diagnosis import allowance
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.hardware import Adc, rails

# A run of the default length lies within these, but it never has fewer than `_FEWEST_PERIODS`.
_FEWEST_STEPS, _MOST_STEPS = 200, 10_000
_FEWEST_PERIODS = 8


class Status(enum.IntEnum):
    """What a controller's answer is worth.

    A proof holds as far as the hardware meets "What the proofs assume" in docs/guarantees.md. The
    constraints are kept at the samples, and between them to within the proof's excess.
    """

    CERTIFIED = 0
    """The constraints hold and the status stays. The state converges to the cycle, or under a
    disturbance comes to within the proof's distance of it."""
    UNCERTIFIED = 1
    """A mode is given, without proof."""
    OUTSIDE = 2
    """Outside the table, or infeasible: no mode (-1)."""
    INVALID = 3
    """NaN, infinity or a phase out of range: no mode (-1)."""
    SAFE = 4
    """The regulator's: the constraints hold and the status stays, for every plant in the ranges
    and tolerances. `ProofCheck.jumps_within_samples` says when the conditions may change."""


class Stepping(ABC):
    """Whatever can be put in a closed loop: a law, or one route through its exported C."""

    @abstractmethod
    def step(self, x: Any, phase: Ints, applied: Ints, memory: Any) -> tuple[Ints, Ints]:
        """Modes and statuses for the readings ``x`` (M, n) of this sample; updates ``memory``.

        With a delay, ``applied`` are the modes now in force, and the answers are for the next
        sample. The mode is -1 where there is none. A CERTIFIED may then still need `with_start`.
        """

    def may_start(self, x: Any, applied: Ints) -> Bools:
        """Which readings pass the start test. All do, if `step` makes that test itself."""
        return np.ones(len(x), bool)

    def with_start(
        self, status: Ints, x: Any, applied: Ints, is_proven: Bools, memory: Any
    ) -> Ints:
        """The statuses of a `step` with a delay, made to cover the sample in force too.

        Where the mode in force ``is_proven``, because it was itself a CERTIFIED answer, that answer
        covers the sample. Any other CERTIFIED must pass the start test. A run that fails it forgets
        its plan, which a later answer would otherwise take as proven.
        """
        first = np.flatnonzero((status == Status.CERTIFIED) & ~is_proven)
        if len(first) and len(failed := first[~self.may_start(x[first], applied[first])]):
            status[failed] = Status.UNCERTIFIED
            memory[failed] = self.blank_memory(1)
        return status

    def blank_memory(self, runs: int) -> Any:
        """The memory of runs that have not begun."""
        return None

    def give_set_points(self, memory: Any, conditions: Floats) -> None:
        """Tell each run those of its ``conditions`` (M, k) that are set points, if it takes any."""


class Law(Stepping):
    """By default, a law for the nominal plant that steers it to the cycle.

    All that a run must remember is one row of ``memory``.
    """

    kind: str
    design: Design
    memory_size = 0
    memory_type: type = np.int8
    proven_status = Status.CERTIFIED
    # A law that does not follow the cycle has no phase, and holds whatever the reference then is.
    # With a delay, its status speaks of the reading and not of a predicted state.
    follows_cycle = True

    @abstractmethod
    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """The modes to apply at once at the states ``x`` (M, n), and their statuses."""

    def decide_one(self, x: Floats, phase: int) -> tuple[int, int]:
        """The same for one state (1, n), for a law without memory."""
        mode, status = self.decide(x, np.array([phase]), self.blank_memory(1))
        return int(mode[0]), int(status[0])

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Any) -> tuple[Ints, Ints]:
        problem = self.design.problem
        if problem.hardware.delay:
            x, phase = predict(self.design, x, phase, applied), (phase + 1) % problem.period
        return self.decide(x, phase, memory)

    def blank_memory(self, runs: int) -> Ints:
        return np.full((runs, self.memory_size), -1, self.memory_type)

    def first_answers(self, x: Floats, phase: Ints) -> tuple[Ints, Ints]:
        """What `decide` gives for runs that begin at these states."""
        return self.decide(x, phase, self.blank_memory(len(x)))

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        """What starting from each of these finite states would cost; inf if unknown."""
        return np.zeros(len(x))

    def choose_phase(self, x: Floats, applied: int = -1) -> int:
        """The phase of best status, then least cost, then least V; -1 if none has a mode.

        If a mode is ``applied`` through a delay, each phase is judged where that mode leads.
        """
        design, p = self.design, self.design.problem.period
        phases, states = np.arange(p), np.tile(x, (p, 1))
        if applied >= 0:
            states, phases = predict(design, states, phases, np.full(p, applied)), (phases + 1) % p
        status = self.first_answers(states, phases)[1]
        served = np.flatnonzero(status <= Status.UNCERTIFIED)
        if not len(served):
            return -1
        states, phases = states[served], phases[served]
        z = states - design.cycle.states[phases]
        value = np.einsum("ji,jik,jk->j", z, design.P[phases], z)
        return int(served[np.lexsort((value, self.start_costs(states, phases), status[served]))[0]])

    def why_no_mode(self, readings: Floats) -> str:
        """The cause and the remedy, if `choose_phase` finds no phase at these readings."""
        return (
            "no phase has one; start inside the constraints and nearer the cycle, or lengthen the "
            "horizon"
        )

    def allowed_miss(self) -> Floats:
        """How far (ny,) each output may end from its reference, and still count as near it."""
        return allowance(self.design.problem)

    def run_length(self, last_change: int) -> int:
        """The samples that a run needs to settle, if the plant last changes at this one."""
        return last_change + default_steps(self.design)

    def covered_noise(self) -> Floats:
        """The measurement error (n,) that the law's proof allows for, before the ADC."""
        return self.design.problem.hardware.measurement_error

    def departures(self, true_problems: Sequence[Problem]) -> list[str]:
        """Why the law's proof does not cover these plants; empty if it does."""
        model = self.design.problem.plant
        plants = (problem.plant for problem in true_problems)
        if all(np.array_equal(one.A, model.A) and (one.b == model.b).all() for one in plants):
            return []
        return ["the plant differs from the model"]


def default_steps(design: Design) -> int:
    """A run's length: enough for the cycle's own modes to shrink an error a hundredfold."""
    p = design.problem.period
    periods = math.log(0.01) / math.log(max(design.cycle.radius, 1e-3))
    fewest = max(_FEWEST_PERIODS, math.ceil(_FEWEST_STEPS / p))
    return max(min(math.ceil(periods), _MOST_STEPS // p), fewest) * p


def rail_thresholds(adc: Adc) -> Floats:
    """The float32 values (2, n) at and beyond which a reading is taken to be on a rail."""
    low, high = rails(adc)
    return np.array([low + adc.gain / 2, high - adc.gain / 2], np.float32)


def predict(design: Design, x: Floats, phase: Ints, mode: Ints) -> Floats:
    """The next states (M, n), in float32 and in the exported C's order of operations.

    A reading on a rail of the ADC predicts nothing: it gives a state that is OUTSIDE every table.
    """
    A, adc = design.problem.plant.A[mode].astype(np.float32), design.problem.hardware.adc
    total = design.b[phase, mode].astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        x = x.astype(np.float32)
        for k, column in enumerate(x.T):
            total += A[:, :, k] * column[:, None]
    if adc is not None:
        low, high = rail_thresholds(adc)
        total[((x <= low) | (x >= high)).any(axis=1)] = np.finfo(np.float32).max
    return total.astype(np.float64)
