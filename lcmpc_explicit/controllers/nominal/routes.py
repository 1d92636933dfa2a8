"""Close the loop through every function of exported C, called as firmware would call it.

A route is one way from readings to modes: floats, counts, or the one-call control step. Runs
start in and around the box, with any mode in force, and read through converters that saturate.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.block.export import first_block_step
from lcmpc_explicit.controllers.block.law import BlockController
from lcmpc_explicit.controllers.catalog import Nominal
from lcmpc_explicit.controllers.grid.law import CellController
from lcmpc_explicit.controllers.grid.proof import level_unit
from lcmpc_explicit.controllers.guarded.law import GuardedController
from lcmpc_explicit.controllers.law import Status, blank_memory, predict
from lcmpc_explicit.controllers.nominal.compiled import CompiledController, constant_faults
from lcmpc_explicit.controllers.nominal.counts import (
    Counts,
    first_control_step,
    look_ahead_counts,
    look_up_counts,
    make_counts,
)
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.problem import conduction_of
from lcmpc_explicit.problem.conduction import breaks_conduction
from lcmpc_explicit.problem.views import constraints
from lcmpc_explicit.verify.run import count_steps

Answer = tuple[Ints, Ints]  # modes and statuses
_MOST_STEPS = 400
_FEWEST_RUNS = 200
_COMPARED = 2**18  # (start, phase, mode) triples at which a start function is held against Python


class Parts:
    """Start, prediction and lookup from floats or, with ``counts``, from integers."""

    def __init__(
        self,
        compiled: CompiledController,
        original: Nominal,
        counts: Counts | None,
    ) -> None:
        self.name = "the integer functions" if counts else "the float functions"
        self._compiled, self._original, self._counts = compiled, original, counts
        self._suffix, self._problem = "_counts" if counts else "", original.design.problem

    def read(self, seen: Floats) -> Floats | Ints:
        """The functions' input for these measured states."""
        if (counts := self._counts) is None:
            return seen.astype(np.float32).astype(float)
        return np.round((seen - counts.offset) / counts.gain).astype(np.int64)

    def begin(self, readings: Floats | Ints, phase: Ints) -> tuple[Ints, Ints]:
        """The starting phases, and their statuses. A periodic source's ``phase`` stays."""
        self._memory = np.zeros_like(blank_memory(self._original, len(phase)))
        if self._original.memory_size:
            self._compiled.call("reset", readings, phase, None, self._memory)
        if len(self._problem.plant.b) > 1:
            return phase, np.full(len(phase), Status.UNCERTIFIED)
        found = self._compiled.call(f"start{self._suffix}", readings, phase)
        return found.phase, found.status

    def step(self, readings: Floats | Ints, phase: Ints, applied: Ints) -> Answer:
        """The C's answers."""
        call, refused = self._compiled.call, np.zeros_like(phase)
        if self._problem.hardware.delay:
            ahead = np.zeros(readings.shape, "i4" if self._counts else "f4")
            refused = call(f"predict{self._suffix}", readings, phase, applied, ahead).status
            readings, phase = ahead, (phase + 1) % self._problem.period
            phase[refused != 0] = self._problem.period  # so that no plan is made from these
        function = "step" if self._original.memory_size else f"lookup{self._suffix}"
        mode, status, _ = call(function, readings, phase, None, self._memory)
        return mode, np.where(refused, refused, status)

    def expect(self, readings: Floats | Ints, phase: Ints, applied: Ints | None) -> Answer:
        """Python's first answers, through the delay if a mode is ``applied``."""
        original, counts = self._original, self._counts
        if counts and isinstance(original, CellController):
            q = readings.astype(np.int64)
            if applied is None:
                return look_up_counts(original, counts, q, phase)
            return look_ahead_counts(original, counts, q, phase, applied)
        x = readings.astype(float)
        if applied is not None:
            x, phase = (
                predict(original.design, x, phase, applied),
                (phase + 1) % self._problem.period,
            )
        return original.decide(x, phase, blank_memory(original, len(x)))

    def start_differs(self, readings: Floats | Ints) -> bool:
        """Whether the start function ever gives another status or phase than it should."""
        p, m = self._problem.period, len(self._problem.plant.A) * self._problem.hardware.delay
        readings = readings[: _COMPARED // p // (m + 1) + 1]
        each, phase = readings.repeat(p, axis=0), np.tile(np.arange(p), len(readings))
        status = self.expect(each, phase, None)[1]
        for mode in range(m):
            ahead = self.expect(each, phase, np.full(len(each), mode))[1]
            status = np.maximum(status, np.minimum(ahead, Status.UNCERTIFIED))
        status = status.reshape(-1, p)
        found = self._compiled.call(f"start{self._suffix}", readings, phase[: len(readings)] * 0)
        best = status == status.min(axis=1, keepdims=True)
        if self._counts:  # the first of best status
            best &= np.cumsum(best, axis=1) == 1
        else:  # the one of least V
            design = self._original.design
            value = np.where(
                best, quadratic(design.P, readings[:, None] - design.cycle.states), np.inf
            )
            best &= (
                value <= 1.01 * value.min(axis=1, keepdims=True) + (1e-5 * level_unit(design)) ** 2
            )
        right = best[np.arange(len(best)), found.phase % p] | (found.status > Status.UNCERTIFIED)
        return bool((~right | (found.status != status.min(axis=1))).any())


class _ControlStep:
    """The one call that does it all."""

    name = "the control step"

    def __init__(
        self,
        compiled: CompiledController,
        original: CellController | BlockController,
        counts: Counts,
    ) -> None:
        self._compiled, self._counts = compiled, counts
        self._words = 4 if isinstance(original, BlockController) else 2  # of the C's state
        self._expect = (
            partial(first_block_step, original, counts)
            if isinstance(original, BlockController)
            else partial(first_control_step, original, counts)
        )

    def read(self, seen: Floats) -> Ints:
        q = np.round((seen - self._counts.offset) / self._counts.gain)
        return np.clip(q, 0, self._counts.top).astype(np.int64)

    def begin(self, readings: Floats | Ints, phase: Ints) -> tuple[Ints, Ints]:
        self._state = np.zeros((len(phase), self._words), np.intc)
        self._compiled.call("init", readings, phase, None, self._state)
        return phase, np.full(len(phase), Status.UNCERTIFIED)

    def step(self, readings: Floats | Ints, phase: Ints, applied: Ints) -> Answer:
        return self._compiled.call("control", readings, phase, applied, self._state)[:2]

    def expect(self, readings: Floats | Ints, phase: Ints, applied: Ints | None) -> Answer:
        return self._expect(
            readings.astype(np.int64), phase, phase * 0 if applied is None else applied
        )


def check_routes(
    compiled: CompiledController,
    original: Nominal,
    runs: int,
    steps: int | None,
    seed: int,
) -> list[str]:
    """What is wrong with the C's constants, start, prediction or control step; empty if nothing."""
    design, bench = original.design, Bench(original.design.problem, None, seed)
    routes: list[Parts | _ControlStep] = [Parts(compiled, original, None)]
    scale = None
    if not isinstance(original, GuardedController):
        counts = make_counts(original)
        if isinstance(original, CellController):
            routes.append(Parts(compiled, original, counts))
        if compiled.has_control_step:
            routes.append(_ControlStep(compiled, original, counts))
            scale = np.column_stack([counts.gain, counts.offset, counts.top])
    failures = constant_faults(compiled.library, design.problem.plant.u, scale)
    errors = bench.errors(min(count_steps(design, bench, steps), _MOST_STEPS))
    x, phase, applied = _draw_starts(
        design, max(require_count(runs, "runs"), _FEWEST_RUNS), np.random.default_rng(seed)
    )
    for route in routes:
        fault = _close_loop(route, design, bench, errors, x, phase, applied)
        if isinstance(route, Parts) and route.start_differs(route.read(x)):
            fault = fault or "the start differs from the table's"
        failures += [f"through {route.name}, {fault}"] * bool(fault)
    return failures


def _draw_starts(design: Design, count: int, rng: np.random.Generator) -> tuple[Floats, Ints, Ints]:
    """States, phases and modes in force. Half are drawn towards the cycle, where proofs are."""
    problem = design.problem
    phase, beyond = rng.integers(problem.period, size=count), 0.05 * (problem.upper - problem.lower)
    z = rng.uniform(problem.lower - beyond, problem.upper + beyond, (count, len(beyond)))
    z -= design.cycle.states[phase]
    z[::2] *= rng.random((len(z[::2]), 1)) ** 2
    return design.cycle.states[phase] + z, phase, rng.integers(len(problem.plant.A), size=count)


def _close_loop(
    route: Parts | _ControlStep,
    design: Design,
    bench: Bench,
    errors: Floats,
    x: Floats,
    phase: Ints,
    applied: Ints,
) -> str | None:
    """The first fault: a wrong first answer, or a CERTIFIED answer that is not kept."""
    delay, allowed = design.problem.hardware.delay, constraints(design.problem)
    conduction = conduction_of(design.problem)
    phase, status = route.begin(route.read(bench.measure(x, errors[0, 0])), phase)
    if (phase >= design.problem.period).any():
        return "the start gives a phase out of range"
    proven, start = status == Status.CERTIFIED, x

    def first(hit: np.ndarray, fault: str) -> str:
        return f"{hit.sum()} runs {fault}, first from {start[hit.argmax()].tolist()}"

    for k, (error, disturbance) in enumerate(errors):
        readings = route.read(bench.measure(x, error))
        mode, status = route.step(readings, phase, applied)
        if k == 0:
            expected = route.expect(readings, phase, applied if delay else None)
            if (wrong := (np.array([mode, status]) != expected).any(axis=0)).any():
                return first(wrong, "begin with another answer than the table's")
        if (lost := proven & (status != Status.CERTIFIED)).any():
            return first(lost, "lose the CERTIFIED status")
        proven, mode = status == Status.CERTIFIED, np.where(mode < 0, applied, mode)
        before, acting = x, applied if delay else mode
        x = bench.advance(k, x, phase, acting) + disturbance
        if (broken := proven & (x @ allowed.H.T > allowed.h).any(axis=1)).any():
            return first(broken, "violate a constraint after a CERTIFIED answer")
        if (broken := proven & breaks_conduction(conduction, before, x, acting)).any():
            return first(broken, "break [conduction] after a CERTIFIED answer")
        x = np.where(proven[:, None], x, start)  # a converter that has not started waits at rest
        phase, applied = (phase + 1) % design.problem.period, np.where(proven, mode, applied)
    return None
