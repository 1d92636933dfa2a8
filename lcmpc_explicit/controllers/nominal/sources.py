"""The files of a C or a Verilog export."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.codegen.render import render
from lcmpc_explicit.controllers.block.export import block_context
from lcmpc_explicit.controllers.block.law import BlockController
from lcmpc_explicit.controllers.catalog import Nominal
from lcmpc_explicit.controllers.grid.law import CellController, ellipsoid_constants
from lcmpc_explicit.controllers.guarded.law import BETTER, GuardedController
from lcmpc_explicit.controllers.law import blank_memory, rail_thresholds
from lcmpc_explicit.controllers.nominal.claim import Claim
from lcmpc_explicit.controllers.nominal.counts import (
    LEVEL_SHIFT,
    SHIFT,
    first_control_step,
    look_ahead_counts,
    look_up_counts,
    make_counts,
)
from lcmpc_explicit.controllers.nominal.vectors import count_vectors, state_vectors
from lcmpc_explicit.controllers.tree.flash import block_table_bytes, flash_bytes, tree_bytes
from lcmpc_explicit.controllers.tree.tree import index_bytes
from lcmpc_explicit.errors import InputError

_VECTORS = 256
_MOST_CELLS = 2**24  # over all phases, for a table written out whole


class Sources(NamedTuple):
    """The text of each file, and what the code takes on its target."""

    files: dict[str, str]
    steps: int | None = None
    bytes: int | None = None  # of flash, for C
    latency: int | None = None  # in clocks, for Verilog


def controller_hash(controller: Nominal) -> str:
    """Eight hex digits of a SHA-256 over everything that decides an answer."""
    design = controller.design
    about = (
        design.problem.fingerprint,
        controller.kind,
        controller.grid.cells,
        design.cycle.modes.tolist(),
    )
    if isinstance(controller, GuardedController):
        parts = [controller.sequences.whole(), *controller.guard]
    elif isinstance(controller, BlockController):
        tree = controller.tree
        whole = (tree.sequences, tree.sequence, tree.claim, tree.roots, tree.axis, tree.children)
        parts = [np.asarray(part, np.int64) for part in whole]
    else:
        parts = [controller.answers(), design.P, controller.basin, controller.integer_basin]
    data = b"".join(np.ascontiguousarray(part).tobytes() for part in parts)
    return hashlib.sha256(repr(about).encode() + data).hexdigest()[:8]


def _context(controller: Nominal, prefix: str, claim: Claim, vectors: int) -> dict[str, Any]:
    design, grid = controller.design, controller.grid
    problem, tree = (
        design.problem,
        controller.tree if isinstance(controller, CellController) else None,
    )
    if not getattr(controller, "tree", None) and grid.size * problem.period > _MOST_CELLS:
        raise InputError(f"a grid of {grid} is too large to export whole; use --controller tree")
    context = {
        "x": prefix,
        "X": prefix.upper(),
        "controller": controller,
        "problem": problem,
        "plant": problem.plant,
        "grid": grid,
        "tree": tree,
        "block": None,
        "n": len(grid.cells),
        "m": len(problem.plant.A),
        "p": problem.period,
        "delay": problem.hardware.delay,
        "guarded": isinstance(controller, GuardedController),
        "basin": getattr(controller, "basin", 0.0),
        "steps": tree.depth if tree else 1,
        "shift": SHIFT,
        "level_shift": LEVEL_SHIFT,
        "adc": (adc := problem.hardware.adc),
        "rails": adc and rail_thresholds(adc),
        "hash": controller_hash(controller),
        "claim": claim.headline,
        "remarks": claim.remarks,
    }
    if isinstance(controller, CellController):
        counts = make_counts(controller)
        q, phase = count_vectors(counts, problem.period, vectors)
        answers = look_up_counts(controller, counts, q, phase)
        applied = np.random.default_rng(1).integers(len(problem.plant.A), size=vectors)
        context |= {"counts": counts, "count_vectors": np.column_stack([q, phase, *answers])}
        answers = first_control_step(controller, counts, q, phase, applied)
        context |= {"applied": applied, "control_vectors": np.column_stack([applied, *answers])}
    elif isinstance(controller, BlockController):
        counts = make_counts(controller)
        context |= {"counts": counts} | block_context(controller, counts, vectors)
    return context


def c_sources(
    controller: Nominal, prefix: str, claim: Claim, max_bytes: int | None = None
) -> Sources:
    """The header, the source and the self-test."""
    context, design = _context(controller, prefix, claim, _VECTORS), controller.design
    x, phase = state_vectors(controller.grid, context["p"], _VECTORS)
    answers = controller.decide(x.astype(np.float64), phase, blank_memory(controller, len(x)))
    context["state_vectors"] = np.column_stack([x.view(np.uint32), phase, *answers])
    if isinstance(controller, GuardedController):
        guard, sequences = controller.guard, controller.sequences.whole()
        distinct, which = np.unique(
            sequences.reshape(-1, controller.memory_size), axis=0, return_inverse=True
        )
        width = index_bytes(len(distinct) - 1)
        context |= {"guard": guard, "better": BETTER, "sequences": distinct, "which": which.ravel()}
        context |= {
            "which_bits": 8 * width,
            "steps": (len(guard.neighbours) + 3) * controller.memory_size,
        }
        tables = distinct.size + which.size * width + sum(np.size(a) * 4 for a in guard) + 2048
    elif isinstance(controller, BlockController):
        tables = block_table_bytes(controller.tree)
    elif (tree := controller.tree) is not None:
        split = tree.threshold.astype(np.int64) << tree.axis_bits | tree.axis
        context["splits"] = split if len(split) else [0]
        context["children"] = tree.children if len(split) else [[0, 0]]
        tables = tree.table_bytes
    else:
        tables = controller.answers().size
    inputs = design.problem.plant.u
    context["whole_inputs"] = bool(((inputs == np.round(inputs)) & (np.abs(inputs) < 2**15)).all())
    context["ellipsoid"] = ellipsoid_constants(design)
    context["bytes"] = flash_bytes(design, tables, context["basin"] > 0)
    if context["tree"]:
        context["bytes"], context["as_code"] = tree_bytes(
            design, context["tree"], context["basin"] > 0, max_bytes
        )
    files = {
        f"{prefix}.h": render("header.h", context),
        f"{prefix}.c": render("source.c", context),
        f"selftest/{prefix}_selftest.c": render("selftest.c", context),
    }
    return Sources(files, context["steps"], bytes=context["bytes"])


def verilog_sources(controller: Nominal, prefix: str, claim: Claim, vectors: int = 2000) -> Sources:
    """The module and its test bench."""
    if isinstance(controller, GuardedController):
        raise InputError("controller: guarded needs floating point; export tree or certified")
    context, tree = _context(controller, prefix, claim, vectors), controller.tree
    is_block = isinstance(controller, BlockController)
    counts = context["counts"]
    if context["delay"] and isinstance(
        controller, CellController
    ):  # the inputs are a measurement and the mode in force
        q, phase = count_vectors(counts, context["p"], vectors)
        answers = look_ahead_counts(controller, counts, q, phase, context["applied"])
        context["count_vectors"] = np.column_stack([q, phase, *answers])
    codes = len(context["block"].claim) if is_block else 2 * context["m"] + 2
    bits = {
        "count": int(counts.top.max() + 1).bit_length(),
        "phase": context["p"].bit_length(),
        "mode": context["m"].bit_length(),
        "index": max(controller.grid.cells).bit_length(),
        "link": (codes + (len(tree.axis) if tree else 0)).bit_length(),
        "axis": context["n"].bit_length(),
    }
    walk = max(context["steps"], 2 * bool(counts.basin))  # the basin test runs beside the lookup
    context |= {"bits": bits, "latency": walk + 3 + 3 * is_block + context["delay"]}
    if isinstance(controller, CellController) and not tree:
        context["answers"] = controller.answers().ravel().tolist()
    files = {
        f"{prefix}.v": render("module.v", context),
        f"testbench/{prefix}_tb.v": render("testbench.v", context),
    }
    return Sources(files, context["steps"], latency=context["latency"])
