"""A table's description, as data and as text, from its attributes alone."""

from __future__ import annotations

import decimal
from collections.abc import Mapping
from typing import Any

from lcmpc_explicit.control.laws import PROVEN_KINDS, Laws
from lcmpc_explicit.design import Design
from lcmpc_explicit.store.warnings import proof_advice
from lcmpc_explicit.text import format_warnings


def summarize(laws: Laws) -> dict[str, Any]:
    """The JSON object of ``lcmpc info --json``."""
    store = laws.store
    design, attributes = store.design, store.attributes
    problem = design.problem
    proven = {kind: laws.figures(kind) if kind in attributes else None for kind in PROVEN_KINDS}
    return {
        "name": problem.name,
        "path": store.location,
        "format_version": attributes["format_version"],
        "fingerprint": problem.fingerprint,
        "states": list(problem.plant.states),
        "modes": len(problem.plant.A),
        "period": problem.period,
        "horizon": problem.horizon,
        "cycle": design.cycle.summary(),
        "cells": list(store.grid.cells),
        "adaptive": attributes["adaptive"],
        "build": attributes["build"],
        **{
            kind: about and about | {"advice": proof_advice(store, about)}
            for kind, about in proven.items()
        },
        "warnings": laws.warnings(),
    }


def describe_cost(ratio: float, error: float | None) -> str:
    """A cost ratio with its 95 % interval."""
    return f"{ratio:.4f}{'' if error is None else f' +/- {error:.4f}'} times exact MPC's"


def describe_excess(excess: Mapping[str, float] | None) -> str:
    """What is proven of the time between two samples."""
    if excess is None:
        return "nothing is claimed between samples"
    passed = [f"{name} by at most {bound:.3g}" for name, bound in round_up(excess).items() if bound]
    return (
        f"between samples a run can pass {', '.join(passed)}"
        if passed
        else "the constraints hold between samples too"
    )


def round_up(excess: Mapping[str, float]) -> dict[str, float]:
    """The bounds to three digits; they remain bounds."""
    context = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING)
    return {name: float(context.create_decimal(bound)) for name, bound in excess.items()}


def describe_proof(design: Design, figures: Mapping[str, Any]) -> list[str]:
    """The lines that state what a proof achieves."""
    ratio, changed = figures["cost_ratio"], figures["changed_cells"]
    lines = [
        f"  proven       {figures['coverage']:.2%} of the feasible set, and "
        f"{figures['extended_cells']:,} cells beyond it",
        f"  changed      {changed:,} cells ({changed / max(figures['feasible_cells'], 1):.2%} of "
        "the feasible ones)",
    ]
    if ratio is not None:
        lines.append(f"  cost         {describe_cost(ratio, figures.get('cost_ratio_error'))}")
        lines.append(f"  core         reached within {figures['max_steps']:,} steps")
        lines.append(f"  excess       {describe_excess(figures.get('excess'))}")
    if any(figures["distance"]):
        pairs = zip(design.problem.plant.states, figures["distance"], strict=True)
        within = ", ".join(f"{name} {distance:.3g}" for name, distance in pairs)
        lines.append(f"  ends within  {within} of the cycle")
    if "bytes" in figures:
        lines.append(
            f"  size         at most {figures['bytes']:,} bytes of flash; {figures['nodes']:,} "
            f"nodes, depth {figures['depth']}"
        )
    return lines


def describe(laws: Laws) -> str:
    """The text of ``lcmpc info``."""
    store = laws.store
    design, attributes = store.design, store.attributes
    problem, build = design.problem, attributes["build"]
    modes = " ".join(map(str, design.cycle.modes[:24])) + " ..." * (problem.period > 24)
    times = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in build["seconds"].items())
    lines = [
        f"{problem.name}: {store.location}",
        f"  grid         {store.grid} cells of ({', '.join(problem.plant.states)}) x "
        f"{problem.period} phases" + ", adaptive" * attributes["adaptive"],
        f"  cycle        {modes}",
        f"  horizon      {problem.horizon}, with {len(problem.plant.A)} modes",
        f"  built with   {build['solves']:,} exact solves; {times}",
        f"  fingerprint  {problem.fingerprint[:16]}, format version {attributes['format_version']}",
    ]
    if "certified" not in attributes:
        lines.append("no proof is stored: it was built with --no-certify")
    else:
        for kind in PROVEN_KINDS:
            lines += [kind, *describe_proof(design, laws.figures(kind))]
    return "\n".join([*lines, *format_warnings(laws.warnings())])
