"""How much range an ADC needs beyond the constraints."""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.controllers.nominal.margins import rail_margin, state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem.hardware import rails


def headroom_warnings(design: Design, grid: Grid) -> list[str]:
    """One warning if an ADC saturates where states could otherwise be CERTIFIED."""
    problem, adc = design.problem, design.problem.hardware.adc
    if adc is None:
        return []
    # With a delay, a CERTIFIED cell keeps the state's error from the constraints anyway.
    needed = rail_margin(design, grid) - problem.hardware.delay * state_error(design, grid)
    needed = (np.floor(needed / adc.gain) + 1) * adc.gain
    (low, high), slack = rails(adc), adc.gain * 1e-3
    short = (low > problem.lower - needed + slack) | (high < problem.upper + needed - slack)
    ranges = [
        f"{problem.plant.states[i]} from {problem.lower[i] - needed[i]:.7g} to "
        f"{problem.upper[i] + needed[i]:.7g} (now {low[i]:.7g} to {high[i]:.7g})"
        for i in np.flatnonzero(short)
    ]
    if not ranges:
        return []
    return [
        "The ADC has too little headroom: a reading on a rail could be any state beyond it, so "
        "the cells beside a rail are never CERTIFIED; it needs to read at least "
        f"{' and '.join(ranges)}."
    ]
