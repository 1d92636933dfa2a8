"""What every control law offers: a decision for many states at once."""

from __future__ import annotations

import enum
from typing import Protocol

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design


class Status(enum.IntEnum):
    """What a controller's answer is worth."""

    CERTIFIED = 0
    """Proven from here: constraints hold for ever, the status stays, the loop converges."""
    UNCERTIFIED = 1
    """A mode is given, without proof."""
    OUTSIDE = 2
    """Outside the table, or infeasible: no mode (-1)."""
    INVALID = 3
    """NaN, infinity or a phase out of range: no mode (-1)."""


class Policy(Protocol):
    """A control law. All that a run must remember is one row of ``memory``, which starts as -1."""

    kind: str
    design: Design
    memory_size: int

    def decide(self, x: Floats, phase: Ints, memory: Ints) -> tuple[Ints, Ints]:
        """Modes and statuses for states (M, n) and phases (M,); updates ``memory`` (int8)."""
        ...

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        """What starting from each of these finite states would cost; inf if unknown."""
        ...


def blank_memory(policy: Policy, runs: int) -> Ints:
    """The memory of ``runs`` runs that have not begun."""
    return np.full((runs, policy.memory_size), -1, np.int8)


def choose_phase(policy: Policy, x: Floats) -> int:
    """The phase of best status, then least cost, then least V; -1 if none has a mode."""
    design = policy.design
    phases = np.arange(design.problem.period)
    states = np.tile(x, (len(phases), 1))
    status = policy.decide(states, phases, blank_memory(policy, len(phases)))[1]
    if status.min() > Status.UNCERTIFIED:
        return -1
    z = x - design.cycle.states
    value = np.einsum("ji,jik,jk->j", z, design.P, z)
    return int(np.lexsort((value, policy.start_costs(states, phases), status))[0])


def predict(design: Design, x: Floats, phase: Ints, mode: Ints) -> Floats:
    """The next states (M, n), in float32 and in the exported C's order of operations."""
    A = design.problem.plant.A[mode].astype(np.float32)
    total = design.b[phase, mode].astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for k, column in enumerate(x.astype(np.float32).T):
            total += A[:, :, k] * column[:, None]
    return total.astype(np.float64)
