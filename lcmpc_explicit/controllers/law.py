"""What every controller offers: a decision for many states at once."""

from __future__ import annotations

import enum
from typing import Protocol

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem.hardware import Adc, rails


class Status(enum.IntEnum):
    """What a controller's answer is worth.

    A proof is of the problem's model, with the delay and the errors that the problem states. It
    holds as long as every answer is applied and no sample is missed. The constraints are kept at
    the samples, and between them to within the proof's excess.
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


class BatchController(Protocol):
    """A controller for many runs at once; `Controller` wraps one for a single run.

    All that a run must remember is one row of ``memory``, which starts as -1.
    """

    kind: str
    design: Design
    memory_size: int

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """Modes and statuses for states (M, n) and phases (M,); updates ``memory``."""
        ...

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        """What starting from each of these finite states would cost; inf if unknown."""
        ...


def blank_memory(controller: BatchController, runs: int) -> Ints:
    """The memory of ``runs`` runs that have not begun."""
    kind = {"regulator": np.int64, "block": np.int16}.get(controller.kind, np.int8)
    return np.full((runs, controller.memory_size), -1, kind)


def choose_phase(controller: BatchController, x: Floats, applied: int = -1) -> int:
    """The phase of best status, then least cost, then least V; -1 if none has a mode.

    If a mode is ``applied`` through a delay, each phase is judged where that mode leads.
    """
    design, p = controller.design, controller.design.problem.period
    if controller.kind == "regulator":  # it has no phase
        return min(
            int(controller.decide(x[None], np.zeros(1, int), blank_memory(controller, 1))[0][0]), 0
        )
    phases, states = np.arange(p), np.tile(x, (p, 1))
    if applied >= 0:
        states, phases = predict(design, states, phases, np.full(p, applied)), (phases + 1) % p
    status = controller.decide(states, phases, blank_memory(controller, p))[1]
    served = np.flatnonzero(status <= Status.UNCERTIFIED)
    if not len(served):
        return -1
    states, phases = states[served], phases[served]
    z = states - design.cycle.states[phases]
    value = np.einsum("ji,jik,jk->j", z, design.P[phases], z)
    return int(
        served[np.lexsort((value, controller.start_costs(states, phases), status[served]))[0]]
    )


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
