"""The sentences that tell a user what is poor about a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lcmpc_explicit.certify.proof import rail_margin, state_error
from lcmpc_explicit.problem.hardware import rails
from lcmpc_explicit.store.reader import Store

Figures = Mapping[str, Any]
LOW_COVERAGE, HIGH_COST = 0.95, 1.2  # past these a result gets a warning
_UNDIAGNOSED = "build the table again, which finds the cause and a remedy"


def table_warnings(store: Store, kinds: Mapping[str, Figures]) -> list[str]:
    """The warnings about the cycle, the ADC, and the controllers that have these figures.

    Where the grid and the tree are poor for one reason, that is said once.
    """
    stored = store.attributes.get("warnings")
    found = [*(store.design.warnings if stored is None else stored), *headroom_warnings(store)]
    said = set()
    for kind, figures in kinds.items():
        if figures.get("rejected"):
            found.append(
                f"The checker rejected the first proof of {kind} ({figures['rejected']}), so a "
                "weaker one that it passed was kept; please report this with the problem file."
            )
        if (advice := proof_advice(store, figures)) and advice not in said:
            said.add(advice)
            found.append(f"{_shortfall(kind, figures)}: {advice}.")
    return found


def proof_advice(store: Store, figures: Figures) -> str | None:
    """Why a proof is poor, and what to try; None if it is not."""
    if not _shortfall("", figures):
        return None
    grid = store.attributes.get("certified")
    if figures.get("max_bytes") and not (grid and _shortfall("", grid)):
        return (
            f"no better tree fits in {figures['max_bytes']:,} bytes; raise --max-bytes or drop it"
        )
    if store.version == 1 or grid is None:
        return _UNDIAGNOSED
    return store.attributes["diagnosis"] or (
        "the build measured better, from other samples; verify with more --runs and --samples"
    )


def _shortfall(kind: str, figures: Figures) -> str:
    coverage, ratio = figures["coverage"], figures["cost_ratio"] or 1.0
    if coverage == 0:
        return f"NOTHING IS PROVEN, so {kind} answers CERTIFIED at none of the states sampled"
    parts = [f"is proven on only {coverage:.1%} of the feasible set"] * (coverage < LOW_COVERAGE)
    parts += [f"costs {ratio:.2f} times as much as exact MPC"] * (ratio > HIGH_COST)
    return f"The {kind} controller {' and '.join(parts)}" if parts else ""


def headroom_warnings(store: Store) -> list[str]:
    """One warning if an ADC saturates where states could otherwise be CERTIFIED."""
    design, grid = store.design, store.grid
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
