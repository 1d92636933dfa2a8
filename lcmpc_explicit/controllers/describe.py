"""A table's description, as data and as text, from the figures that its build stored."""

from typing import Any

from lcmpc_explicit.controllers import KINDS, kind_class
from lcmpc_explicit.controllers.catalog import Catalog
from lcmpc_explicit.controllers.kind import Kind
from lcmpc_explicit.controllers.recommendation import recommendation_section, recommended_kind
from lcmpc_explicit.cycle.cycle import format_modes
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.text import Section, format_sections, format_warnings


def summarize(catalog: Catalog) -> dict[str, Any]:
    """The JSON object of ``lcmpc info --json``."""
    store = catalog.store
    design, problem, attributes = store.design, store.design.problem, store.attributes
    recommended = recommended_kind(catalog.serving)
    stored = {kind.name: kind.summary() for kind in catalog.kinds if kind.is_stored}
    return {
        "name": problem.name,
        "path": store.location,
        "format_version": attributes["format_version"],
        "fingerprint": problem.fingerprint,
        "states": list(problem.plant.states),
        "modes": len(problem.plant.A),
        "period": problem.period,
        "horizon": problem.horizon,
        "cycle": None if design.why_no_cycle else design.cycle.summary(),
        "cells": list(store.cells),
        "adaptive": attributes["adaptive"],
        "build": attributes["build"],
        **{name: stored.get(name) for name in KINDS if kind_class(name).is_built},
        "recommended": recommended and recommended.name,
        "warnings": table_warnings(catalog),
    }


def table_section(store: Store) -> Section:
    """What a table holds, apart from its proofs."""
    problem, build = store.design.problem, store.build
    fingerprint = "fingerprint", f"{problem.fingerprint[:16]}, format version {store.version}"
    title = f"{problem.name}: {store.location}"
    if not store.cells:
        holds = f"only a regulator, with {len(problem.plant.A)} modes"
        seconds = f"{sum(build.seconds.values()):.1f} s"
        return Section(title, [("holds", holds), ("built in", seconds), fingerprint])
    grid = f"{store.grid} cells of ({', '.join(problem.plant.states)}) x {problem.period} phases"
    times = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in build.seconds.items())
    rows = [
        ("grid", f"{grid}, adaptive" if store.attributes["adaptive"] else grid),
        ("cycle", format_modes(store.design.cycle.modes)),
        ("horizon", f"{problem.horizon}, with {len(problem.plant.A)} modes"),
        ("built with", f"{build.solves:,} exact solves; {times}"),
        fingerprint,
    ]
    return Section(title, rows)


def table_warnings(catalog: Catalog) -> list[str]:
    """The warnings of the kinds that serve the problem. A cause that two share is said once.

    Only the recommended kind is held against the clock, since it is the one to deploy.
    """
    found: list[str] = []
    for kind in catalog.serving or [catalog.kind(None)]:
        said = {_cause(sentence) for sentence in found}
        found += [sentence for sentence in kind.warnings() if _cause(sentence) not in said]
    if catalog.store.design.problem.hardware.clock and (best := recommended_kind(catalog.serving)):
        found += best.timing.warnings()
    return found


def _cause(warning: str) -> str:
    """A warning names the fault, and then gives its cause and remedy after a colon."""
    return warning.partition(": ")[2] or warning


def _kind_section(kind: Kind) -> Section:
    """A kind's own lines, and the time of its step if it is meant for firmware."""
    time = [("time", kind.timing.words)] if kind.standing() else []
    return Section(kind.name, kind.rows() + time)


def describe(catalog: Catalog) -> str:
    """The text of ``lcmpc info``."""
    proofs = [_kind_section(kind) for kind in catalog.serving]
    proofs = proofs or [Section("no proof is stored: it was built with --no-certify", [])]
    lines = format_sections([table_section(catalog.store), *proofs])
    lines += format_warnings(table_warnings(catalog))
    recommendation = recommendation_section(catalog.store.location, catalog.serving)
    return "\n".join([*lines, *format_sections([recommendation])])
