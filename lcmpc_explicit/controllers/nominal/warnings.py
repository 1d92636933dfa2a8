"""The sentences that tell a user what is poor about a table."""

from __future__ import annotations

from collections.abc import Mapping

from lcmpc_explicit.controllers.nominal.figures import ProofFigures
from lcmpc_explicit.controllers.nominal.headroom import headroom_warnings
from lcmpc_explicit.controllers.regulator.warnings import regulator_warnings
from lcmpc_explicit.cycle.diagnosis import cycle_warnings
from lcmpc_explicit.problem import sources_of, varies
from lcmpc_explicit.store.reader import Store

LOW_COVERAGE, HIGH_COST = 0.95, 1.2  # past these a result gets a warning
_NOMINAL = (
    "This controller is built and proven for the nominal values alone, not for the ranges and "
    "tolerances; use the regulator for those."
)
_UNDIAGNOSED = "build the table again, which finds the cause and a remedy"


def table_warnings(store: Store, kinds: Mapping[str, ProofFigures] | None = None) -> list[str]:
    """The warnings about the cycle, the ADC, and the controllers that have these figures.

    By default it is about the regulator, or else the stored kinds. Where the grid and the
    tree are poor for one reason, that is said once.
    """
    if kinds is None and (regulator := store.regulator_figures):
        return regulator_warnings(store, regulator)
    if kinds is None:
        kinds = {k: store.figures(k) for k in store.stored_kinds if k not in store.withdrawn}
    found = [
        f"The stored proof of {kind} calls readings on an ADC rail CERTIFIED, which is false, "
        "so it answers UNCERTIFIED at best; build the table again."
        for kind in store.withdrawn
    ]
    if fault := sources_of(store.design.problem).fault:
        found.append(f"NO PROOF OF THIS TABLE HOLDS: {fault}.")
    stored = store.attributes.get("warnings")
    found += store.design.warnings if stored is None else stored
    if varies(store.design.problem):
        found += [_NOMINAL, *cycle_warnings(store.design.problem, store.design.cycle)]
    found += headroom_warnings(store.design, store.grid)
    said = set()
    for kind, figures in kinds.items():
        if figures.rejected:
            found.append(
                f"The checker rejected the first proof of {kind} ({figures.rejected}), so a "
                "weaker one that it passed was kept; please report this with the problem file."
            )
        if (advice := proof_advice(store, figures)) and advice not in said:
            said.add(advice)
            found.append(f"{shortfall(kind, figures)}: {advice}.")
    return found


def proof_advice(store: Store, figures: ProofFigures) -> str | None:
    """Why a proof is poor, and what to try; None if it is not."""
    if not shortfall("", figures):
        return None
    grid = store.figures("certified") if store.stored_kinds else None
    budget = figures.size.max_bytes if figures.size else None
    if figures.length:
        return _block_advice(store, figures, budget)
    if budget and not (grid and shortfall("", grid)):
        return f"no better tree fits in {budget:,} bytes; raise --max-bytes or drop it"
    if store.regulator_figures:
        return "drop [ranges] and [tolerances] to have this controller refined and the cause found"
    if store.version == 1 or grid is None:
        return _UNDIAGNOSED
    return store.attributes["diagnosis"] or (
        "the build measured better, from other samples; verify with more --runs and --samples"
    )


def _block_advice(store: Store, figures: ProofFigures, budget: int | None) -> str:
    if budget:
        return f"no better one was found within {budget:,} bytes; raise --max-bytes or drop it"
    if store.stored_kinds and not shortfall("", store.figures("tree")):
        return "this plant moves too far in a block; use --controller tree"
    if figures.coverage >= LOW_COVERAGE:
        return (
            f"it takes no reading into account for {figures.length} samples at a time; the "
            "guarantees hold all the same, and `lcmpc verify` shows how long it settles"
        )
    errors = "" if store.design.problem.hardware.exact else " and the errors of [hardware]"
    return (
        f"near the constraints no sequence wins back a cell's width{errors} within the budget of "
        "work and flash; start nearer the cycle, or leave it more room within the constraints"
    )


def shortfall(kind: str, figures: ProofFigures) -> str:
    """How a controller's coverage or cost is poor; empty if neither is."""
    coverage, ratio = figures.coverage, figures.cost_ratio or 1.0
    if coverage == 0:
        return f"NOTHING IS PROVEN, so {kind} answers CERTIFIED at none of the states sampled"
    parts = [f"is proven on only {coverage:.1%} of the feasible set"] * (coverage < LOW_COVERAGE)
    parts += [f"costs {ratio:.2f} times as much as exact MPC"] * (ratio > HIGH_COST)
    return f"The {kind} controller {' and '.join(parts)}" if parts else ""
