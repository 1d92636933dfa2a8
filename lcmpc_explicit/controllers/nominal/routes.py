"""Close the loop through every function of exported C, called as firmware would call it.

A route is one way from readings to modes: floats, counts, or the one-call control step. Runs
start in and around the box, with any mode in force, and read through converters that saturate.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.kind import Trials
from lcmpc_explicit.controllers.law import Law, Status, Stepping, default_steps
from lcmpc_explicit.controllers.loop import Loop, close_loop
from lcmpc_explicit.controllers.nominal.compiled import CompiledLaw, entry_for
from lcmpc_explicit.controllers.nominal.counts import Counts
from lcmpc_explicit.controllers.nominal.margins import level_unit
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.controllers.waveform import first_positions
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.problem import conduction_of
from lcmpc_explicit.problem.conduction import breaks_conduction
from lcmpc_explicit.problem.views import constraints

Answer = tuple[Ints, Ints]  # modes and statuses
_MOST_STEPS = 400
_FEWEST_RUNS = 200
_COMPARED = 2**18  # (start, phase, mode) triples at which a start function is held against Python


# Python's first answers to readings, at phases, with modes in force. Without those modes, the
# answers are for the readings themselves, even if there is a delay.
Expected = Callable[[Any, Ints, Ints | None], Answer]


class Route(Stepping):
    """One way through the C. Its `step` takes measured states."""

    name: str

    def __init__(self, compiled: CompiledLaw, expect: Expected) -> None:
        self._compiled, self._expect, self._problem = compiled, expect, compiled.design.problem

    @abstractmethod
    def read(self, seen: Floats) -> Floats | Ints:
        """The functions' input for these measured states."""

    @abstractmethod
    def begin(self, seen: Floats, phase: Ints) -> tuple[Ints, Ints, np.ndarray]:
        """The starting phases, their statuses, and the runs' memory."""

    def first_answers(self, seen: Floats, phase: Ints, applied: Ints) -> Answer:
        """What the first `step` should give."""
        in_force = applied if self._problem.hardware.delay else None
        return self._expect(self.read(seen), phase, in_force)

    def other_fault(self, x: Floats) -> str | None:
        """What is wrong with the route's functions at these states, outside a closed loop."""
        return None


class Parts(Route):
    """Start, prediction and lookup from floats or, with ``counts``, from integers."""

    def __init__(
        self, compiled: CompiledLaw, expect: Expected, counts: Counts | None = None
    ) -> None:
        super().__init__(compiled, expect)
        self.name = "the integer functions" if counts else "the float functions"
        self._counts = counts

    def read(self, seen: Floats) -> Floats | Ints:
        if (counts := self._counts) is None:
            return seen.astype(np.float32).astype(float)
        return np.round((seen - counts.offset) / counts.gain).astype(np.int64)

    def begin(self, seen: Floats, phase: Ints) -> tuple[Ints, Ints, np.ndarray]:
        """A periodic source's ``phase`` stays."""
        memory, readings = self._compiled.blank_memory(len(phase)), self.read(seen)
        if len(self._problem.plant.b) > 1:
            return phase, np.full(len(phase), Status.UNCERTIFIED), memory
        found = self._compiled.call(entry_for("start", readings), readings, phase)
        return found.phase, found.status, memory

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> Answer:
        return self._compiled.step(self.read(x), phase, applied, memory)

    def blank_memory(self, runs: int) -> np.ndarray:
        return self._compiled.blank_memory(runs)

    def may_start(self, x: Floats, applied: Ints) -> Bools:
        return self._compiled.may_start(self.read(x), applied)

    def other_fault(self, x: Floats) -> str | None:
        """A fault if the start function ever gives another status or phase than it should."""
        p = self._problem.period
        m = len(self._problem.plant.A) if self._problem.hardware.delay else 0  # modes in force
        readings = self.read(x)[: _COMPARED // p // (m + 1) + 1]
        each, phase = readings.repeat(p, axis=0), np.tile(np.arange(p), len(readings))
        status = self._expect(each, phase, None)[1]
        for mode in range(m):
            ahead = self._expect(each, phase, np.full(len(each), mode))[1]
            status = np.maximum(status, np.minimum(ahead, Status.UNCERTIFIED))
        status = status.reshape(-1, p)
        zeros = np.zeros(len(readings), int)
        found = self._compiled.call(entry_for("start", readings), readings, zeros)
        best = status == status.min(axis=1, keepdims=True)
        if self._counts:  # the first of best status
            best &= np.cumsum(best, axis=1) == 1
        else:  # the one of least V
            design = self._compiled.design
            levels = quadratic(design.P, readings[:, None] - design.cycle.states)
            value, rounding = np.where(best, levels, np.inf), (1e-5 * level_unit(design)) ** 2
            best &= value <= 1.01 * value.min(axis=1, keepdims=True) + rounding
        right = best[np.arange(len(best)), found.phase % p] | (found.status > Status.UNCERTIFIED)
        is_right = (right & (found.status == status.min(axis=1))).all()
        return None if is_right else "the start differs from the table's"


class ControlStep(Route):
    """The one call that does it all. The C's state for it has this many ``words``."""

    name = "the control step"

    def __init__(self, compiled: CompiledLaw, expect: Expected, counts: Counts, words: int) -> None:
        super().__init__(compiled, expect)
        self.counts, self._words = counts, words

    def read(self, seen: Floats) -> Ints:
        q = np.round((seen - self.counts.offset) / self.counts.gain)
        return np.clip(q, 0, self.counts.top).astype(np.int64)

    def begin(self, seen: Floats, phase: Ints) -> tuple[Ints, Ints, np.ndarray]:
        state = np.zeros((len(phase), self._words), np.intc)
        self._compiled.call("init", self.read(seen), phase, None, state)
        return phase, np.full(len(phase), Status.UNCERTIFIED), state

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> Answer:
        return self._compiled.call("control", self.read(x), phase, applied, memory)[:2]

    def first_answers(self, seen: Floats, phase: Ints, applied: Ints) -> Answer:
        return self._expect(self.read(seen), phase, applied)


def expect_of_floats(law: Law, x: Floats, phase: Ints, applied: Ints | None) -> Answer:
    """The `Expected` of the float functions."""
    if applied is None:
        return law.first_answers(x, phase)
    tick = Loop(law, law.design.problem, phase, applied).tick(x)
    return tick.answer, tick.status


def check_routes(compiled: CompiledLaw, routes: list[Route], trials: Trials) -> None:
    """Add what is wrong with the C's constants, start, prediction or control step to its faults."""
    design, library, scale = compiled.design, compiled.library, None
    for route in routes:
        if isinstance(route, ControlStep):
            scale = np.column_stack([route.counts.gain, route.counts.offset, route.counts.top])
    library.check_constants(design.problem.plant.u, scale)
    bench = Bench(design.problem, None, trials.seed)
    errors = bench.errors(min(bench.count_steps(trials.steps, default_steps(design)), _MOST_STEPS))
    runs = max(require_count(trials.runs, "runs"), _FEWEST_RUNS)
    x, phase, applied = _draw_starts(design, runs, np.random.default_rng(trials.seed))
    for route in routes:
        if fault := _first_fault(route, bench, errors, x, phase, applied) or route.other_fault(x):
            library.faults.append(f"through {route.name}, {fault}")


def _draw_starts(design: Design, count: int, rng: np.random.Generator) -> tuple[Floats, Ints, Ints]:
    """States, phases and modes in force. Half are drawn towards the cycle, where proofs are."""
    problem = design.problem
    phase, beyond = rng.integers(problem.period, size=count), 0.05 * (problem.upper - problem.lower)
    z = rng.uniform(problem.lower - beyond, problem.upper + beyond, (count, len(beyond)))
    z -= design.cycle.states[phase]
    z[::2] *= rng.random((len(z[::2]), 1)) ** 2
    return design.cycle.states[phase] + z, phase, rng.integers(len(problem.plant.A), size=count)


def _first_fault(
    route: Route, bench: Bench, errors: Floats, start: Floats, phase: Ints, applied: Ints
) -> str | None:
    """A wrong first answer, or a CERTIFIED answer that is not kept."""
    problem, seen = bench.problem, bench.measure(0, start, np.zeros(len(start), int), errors[0, 0])
    allowed, conduction = constraints(problem), conduction_of(problem)[first_positions(problem)]
    phase, status, memory = route.begin(seen, phase)
    if (phase >= problem.period).any():
        return "the start gives a phase out of range"
    proven, expected = status == Status.CERTIFIED, route.first_answers(seen, phase, applied)
    loop = Loop(route, problem, phase, applied, memory)
    for k, (x, _, tick, after) in enumerate(close_loop(loop, bench, start, errors)):
        lost = proven & (tick.status != Status.CERTIFIED)
        proven = tick.status == Status.CERTIFIED
        covered = np.array([x, after] if problem.hardware.delay else [after])
        faults = {
            "begin with another answer than the table's": (k == 0)
            & (np.array([tick.answer, tick.status]) != expected).any(axis=0),
            "lose the CERTIFIED status": lost,
            "violate a constraint after a CERTIFIED answer": proven
            & (covered @ allowed.H.T > allowed.h).any(axis=(0, 2)),
            "break [conduction] after a CERTIFIED answer": proven
            & breaks_conduction(conduction, x, after, tick.acting),
        }
        for fault, hit in faults.items():
            if hit.any():
                return f"{hit.sum()} runs {fault}, first from {start[hit.argmax()].tolist()}"
    return None
