"""A table's description, as data and as text, from its attributes alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lcmpc_explicit.design import Design
from lcmpc_explicit.design.model import step_sizes
from lcmpc_explicit.table.store import Store

_POOR_COVERAGE = 0.9


def summarize(store: Store) -> dict[str, Any]:
    """The JSON object of ``lcmpc info --json``."""
    design, attributes = store.design, store.attributes
    problem = design.problem
    proven = {kind: attributes.get(kind) for kind in ("certified", "tree")}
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
            kind: about and about | {"advice": coverage_advice(design, about)}
            for kind, about in proven.items()
        },
    }


def coverage_advice(design: Design, figures: Mapping[str, Any]) -> str | None:
    """Why a proof covers little, and what to try; None if it covers enough."""
    if figures["coverage"] >= _POOR_COVERAGE:
        return None
    problem, cycle, cells = design.problem, design.cycle.states, np.array(figures["cells"])
    hardware, width = problem.hardware, (problem.upper - problem.lower) / cells
    step = step_sizes(problem, cycle).max(axis=0)
    errors = hardware.measurement_error + hardware.disturbance
    errors = errors + (hardware.adc.gain if hardware.adc else 0)
    if (errors > width).any() or (hardware.disturbance > 0.1 * step).any():
        name = problem.plant.states[int((errors / width).argmax())]
        return (
            f"the [hardware] bounds on {name} blur each step more than the grid does, so finer "
            "cells will not help much; tighten those bounds, or widen the constraints"
        )
    moves = step / width
    factor = 2 ** np.clip(np.ceil(np.log2(4 / np.maximum(moves, 1e-9))), 0, 3)
    if (factor == 1).all():
        factor, why = factor * 2, "cells on the edge of the feasible set can leave it"
    else:
        name = problem.plant.states[int(moves.argmin())]
        why = (
            f"near the cycle {name} moves only {moves.min():.2g} cells a step, while the proof "
            "must allow for a whole cell"
        )
    finer = ",".join(str(int(count)) for count in cells * factor)
    return f"{why}; try --cells {finer}, or use the guarded controller, which needs no fine grid"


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
        lines.append(f"  cost         {ratio:.4f} times exact MPC's, in closed loop")
        lines.append(f"  core         reached within {figures['max_steps']:,} steps")
    if any(figures["distance"]):
        pairs = zip(design.problem.plant.states, figures["distance"], strict=True)
        within = ", ".join(f"{name} {distance:.3g}" for name, distance in pairs)
        lines.append(f"  ends within  {within} of the cycle")
    if "bytes" in figures:
        lines.append(
            f"  size         at most {figures['bytes']:,} bytes of flash; {figures['nodes']:,} "
            f"nodes, depth {figures['depth']}"
        )
    if advice := coverage_advice(design, figures):
        lines.append(f"  coverage is poor: {advice}")
    return lines


def describe(store: Store) -> str:
    """The text of ``lcmpc info``."""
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
        return "\n".join([*lines, "no proof is stored: it was built with --no-certify"])
    for kind in ("certified", "tree"):
        lines += [kind, *describe_proof(design, attributes[kind])]
    return "\n".join(lines)
