"""A table's description, as data and as text, from its attributes alone."""

from __future__ import annotations

import decimal
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from lcmpc_explicit.controllers.grid.checker import ProofCheck
from lcmpc_explicit.controllers.nominal.figures import ProofFigures, RegulatorFigures
from lcmpc_explicit.controllers.nominal.warnings import proof_advice, table_warnings
from lcmpc_explicit.controllers.recommendation import recommendation_section, recommended_kind
from lcmpc_explicit.cycle.cycle import format_modes
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.units import find_units
from lcmpc_explicit.store.format import PROVEN_KINDS
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.text import Section, format_sections, format_warnings


def summarize(store: Store) -> dict[str, Any]:
    """The JSON object of ``lcmpc info --json``."""
    design, attributes = store.design, store.attributes
    problem = design.problem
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
        **{kind: _summarize_proof(store, kind) for kind in PROVEN_KINDS},
        "regulator": (figures := store.regulator_figures) and asdict(figures),
        "recommended": recommended_kind(store),
        "warnings": table_warnings(store),
    }


def _summarize_proof(store: Store, kind: str) -> dict[str, Any] | None:
    if kind not in store.stored_kinds:
        return None
    figures = store.figures(kind)
    return store.attributes[kind] | figures.to_dict() | {"advice": proof_advice(store, figures)}


def describe_cost(ratio: float, error: float | None) -> str:
    """A cost ratio with its 95 % interval."""
    return f"{ratio:.4f}{'' if error is None else f' +/- {error:.4f}'} times exact MPC's"


def describe_excess(excess: Mapping[str, float] | None) -> str:
    """What is proven of the time between two samples."""
    if excess is None:
        return "nothing is claimed between samples"
    passed = [f"{name} by at most {format_bound(most)}" for name, most in excess.items() if most]
    return (
        f"between samples a run can pass {', '.join(passed)}"
        if passed
        else "the constraints hold between samples too"
    )


def format_bound(bound: float) -> str:
    """An upper bound to three digits, rounded up so that it remains one."""
    context = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING)
    return f"{float(context.create_decimal(bound)):.3g}"


def describe_distance(problem: Problem, distance: Iterable[float]) -> str:
    """How near the cycle each state is proven to end."""
    pairs = zip(problem.plant.states, distance, strict=True)
    return ", ".join(f"{name} {format_bound(bound)}" for name, bound in pairs)


def describe_jumps(proof: ProofCheck) -> str:
    """A sentence on when a regulator's proof lets the conditions and the parts change."""
    if proof.jumps_within_samples:
        return (
            "The conditions may jump at any instant, but a part with a tolerance must keep its "
            "value through each sample."
        )
    if proof.jumps_within_samples is None:  # there are no ranges, or the plant is in discrete time
        return "The plant must stay the same through each sample, and may change between two."
    return "The conditions must hold still through each sample, and so must the parts."


def _proof_rows(design: Design, figures: ProofFigures) -> list[tuple[str, str]]:
    changed, beyond = figures.changed_cells, figures.extended_cells
    share = changed / max(figures.feasible_cells, 1)
    rows = [
        ("proven", f"{figures.coverage:.2%} of the feasible set, and {beyond:,} cells beyond it"),
        ("changed", f"{changed:,} cells ({share:.2%} of the feasible ones)"),
    ]
    if figures.length:
        rows = [
            ("proven", f"{figures.coverage:.2%} of the feasible set"),
            ("lookup", f"every {figures.length} samples"),
        ]
    if figures.cost_ratio is not None:
        rows += [
            ("cost", describe_cost(figures.cost_ratio, figures.cost_ratio_error)),
            ("excess", describe_excess(figures.excess)),
        ]
    if any(figures.distance):
        within = describe_distance(design.problem, figures.distance)
        rows.append(("ends within", f"{within} of the cycle, from step {figures.max_steps:,} on"))
    elif figures.cost_ratio is not None:
        rows.append(("core", f"reached within {figures.max_steps:,} steps"))
    if size := figures.size:
        flash = f"at most {size.bytes:,} bytes of flash"
        rows.append(("size", f"{flash}; {size.nodes:,} nodes, depth {size.depth}"))
    return rows


def describe_family(problem: Problem) -> str:
    """The ranges and the tolerances, on one line."""
    ranges = [f"{name} {least:g} to {most:g}" for name, (least, most) in problem.ranges.items()]
    return ", ".join(
        ranges + [f"{name} +/- {100 * share:g} %" for name, share in problem.tolerances.items()]
    )


def describe_outputs(problem: Problem, values: Iterable[float]) -> str:
    """A number for each output, with its unit if that is known."""
    return ", ".join(
        f"{value:.3g} {unit}".rstrip()
        for value, unit in zip(values, find_units(problem).outputs, strict=True)
    )


def _regulator_rows(problem: Problem, figures: RegulatorFigures) -> list[tuple[str, str]]:
    error, ripple = (
        describe_outputs(problem, part) for part in (figures.mean_error, figures.ripple)
    )
    return [
        ("for", describe_family(problem)),
        ("proven", f"SAFE on {figures.coverage:.1%} of the box"),
        ("excess", describe_excess(figures.excess)),
        (
            "simulated",
            f"at worst, mean error {error}; ripple {ripple}; {figures.switching_frequency:.0f} Hz",
        ),
        ("size", f"at most {figures.bytes:,} bytes of flash"),
    ]


def table_section(store: Store) -> Section:
    """What a table holds, apart from its proofs."""
    problem, build = store.design.problem, store.build
    grid = f"{store.grid} cells of ({', '.join(problem.plant.states)}) x {problem.period} phases"
    times = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in build.seconds.items())
    rows = [
        ("grid", grid + ", adaptive" * store.attributes["adaptive"]),
        ("cycle", format_modes(store.design.cycle.modes)),
        ("horizon", f"{problem.horizon}, with {len(problem.plant.A)} modes"),
        ("built with", f"{build.solves:,} exact solves; {times}"),
        ("fingerprint", f"{problem.fingerprint[:16]}, format version {store.version}"),
    ]
    return Section(f"{problem.name}: {store.location}", rows)


def describe(store: Store) -> str:
    """The text of ``lcmpc info``."""
    proofs = [Section(k, _proof_rows(store.design, store.figures(k))) for k in store.stored_kinds]
    proofs = proofs or [Section("no proof is stored: it was built with --no-certify", [])]
    if figures := store.regulator_figures:  # the other kinds serve only the nominal plant
        proofs = [Section("regulator", _regulator_rows(store.design.problem, figures))]
    lines = format_sections([table_section(store), *proofs])
    lines += format_warnings(table_warnings(store))
    return "\n".join([*lines, *format_sections([recommendation_section(store)])])
