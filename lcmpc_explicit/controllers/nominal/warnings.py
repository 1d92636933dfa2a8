"""The sentences that say what is poor about a controller for the nominal plant."""

import numpy as np

from lcmpc_explicit.controllers.nominal.figures import ProofFigures
from lcmpc_explicit.controllers.nominal.margins import rail_margin, state_error
from lcmpc_explicit.cycle.diagnosis import cycle_warnings
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import is_regulated, sources_of
from lcmpc_explicit.problem.hardware import rails
from lcmpc_explicit.store.reader import Store

LOW_COVERAGE, HIGH_COST = 0.95, 1.2  # past these a result gets a warning
_NOMINAL = (
    "This controller is built and proven for the nominal values alone, not for the ranges and "
    "tolerances; use the regulator for those."
)
_UNDIAGNOSED = "build the table again, which finds the cause and a remedy"


def design_warnings(store: Store) -> list[str]:
    """The warnings about the sources, the cycle and the ADC, which hold for every such kind."""
    design = store.design
    found = []
    if fault := sources_of(design.problem).fault:
        found.append(f"NO PROOF OF THIS TABLE HOLDS: {fault}.")
    stored = store.attributes.get("warnings")
    found += design.warnings if stored is None else stored
    if is_regulated(design.problem):
        found += [_NOMINAL, *cycle_warnings(design.problem, design.cycle)]
    return found + headroom_warnings(design, store.grid)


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


def stored_advice(store: Store) -> str:
    """The cause of a poor proof and its remedy, as far as the build looked for them."""
    if is_regulated(store.design.problem):
        return "drop [ranges] and [tolerances] to have this controller refined and the cause found"
    if store.version == 1 or "certified" not in store.attributes:
        return _UNDIAGNOSED
    return store.attributes["diagnosis"] or (
        "the build measured better, from other samples; verify with more --runs and --samples"
    )


def shortfall(kind: str, figures: ProofFigures) -> str:
    """How a controller's coverage or cost is poor; empty if neither is."""
    coverage, ratio = figures.coverage, figures.cost_ratio or 1.0
    if coverage == 0:
        return f"NOTHING IS PROVEN, so {kind} answers CERTIFIED at none of the states sampled"
    parts = []
    if coverage < LOW_COVERAGE:
        parts.append(f"is proven on only {coverage:.1%} of the feasible set")
    if ratio > HIGH_COST:
        parts.append(f"costs {ratio:.2f} times as much as exact MPC")
    return f"The {kind} controller {' and '.join(parts)}" if parts else ""
