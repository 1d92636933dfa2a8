"""What the integer entries of a stateless controller answer, computed in Python."""

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.grid.law import CellLaw
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.nominal.counts import Counts


def look_up_counts(controller: CellLaw, counts: Counts, q: Ints, phase: Ints) -> tuple[Ints, Ints]:
    """What the integer entries answer for counts (M, n): the same as the C and the Verilog."""
    answers = controller.answers() if counts.basin else answers_without_basin(controller)
    valid = ((q >= 0) & (q <= counts.top)).all(axis=1) & (phase >= 0) & (phase < len(answers))
    inside = valid & ((q >= counts.first) & (q <= counts.last)).all(axis=1)
    code = np.zeros(len(q), np.int64)
    code[inside] = answers[phase[inside], controller.grid.flatten(counts.cells(q[inside]))]
    if counts.basin:
        code[inside] |= counts.basin.holds(q[inside] - counts.first, phase[inside])
    # The lowest bit of a code says whether it is proven, and the others hold the mode plus one.
    mode = (code >> 1) - 1
    status = np.where(code & 1, Status.CERTIFIED, Status.UNCERTIFIED)
    status = np.where(mode < 0, Status.OUTSIDE, status)
    return mode, np.where(valid, status, Status.INVALID)


def look_ahead_counts(
    controller: CellLaw, counts: Counts, q: Ints, phase: Ints, applied: Ints
) -> tuple[Ints, Ints]:
    """The same through a delay: the answer for the next sample, without the start test."""
    problem = controller.design.problem
    valid = ((q >= 0) & (q <= counts.top)).all(axis=1) & (phase < problem.period)
    ahead = counts.predict(q, phase, applied)
    if problem.hardware.adc is not None:
        ahead[counts.on_rail(q)] = -1
    mode, status = look_up_counts(controller, counts, ahead, (phase + 1) % problem.period)
    status = np.minimum(status, Status.OUTSIDE)  # a prediction out of range is no invalid reading
    return np.where(valid, mode, -1), np.where(valid, status, Status.INVALID)


def first_control_step(
    controller: CellLaw, counts: Counts, q: Ints, phase: Ints, applied: Ints
) -> tuple[Ints, Ints]:
    """What the C's control step answers when it has just been set to ``phase``."""
    # A reading that fails the start test, or is on a rail, is UNCERTIFIED (1) at best.
    if counts.start:
        mode, status = look_ahead_counts(controller, counts, q, phase, applied)
        return mode, np.maximum(status, ~counts.start.passes(q, applied))
    mode, status = look_up_counts(controller, counts, q, phase)
    return mode, np.maximum(status, counts.on_rail(q))


def answers_without_basin(controller: CellLaw) -> Ints:
    """The answers for a target without the basin test: if the proof leans on it, none is proven."""
    return controller.answers() & (0xFE if controller.basin else 0xFF)
