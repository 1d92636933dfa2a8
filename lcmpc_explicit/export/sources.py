"""The files of a C or a Verilog export."""

from __future__ import annotations

from typing import Any

import numpy as np

from lcmpc_explicit.control.cells import CellPolicy, ellipsoid_constants
from lcmpc_explicit.control.guarded import BETTER, GuardedPolicy
from lcmpc_explicit.control.policy import blank_memory
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.export.counts import SHIFT, integer_answers, look_up_counts, make_counts
from lcmpc_explicit.export.render import render
from lcmpc_explicit.export.vectors import count_vectors, state_vectors
from lcmpc_explicit.table.flash import flash_bytes
from lcmpc_explicit.table.tree import index_bytes

Sources = tuple[dict[str, str], dict[str, Any]]  # the text of each file, and figures
_VECTORS = 256
_MOST_CELLS = 2**24  # over all phases, for a table written out whole


def _context(policy: CellPolicy | GuardedPolicy, prefix: str, vectors: int) -> dict[str, Any]:
    design, grid = policy.design, policy.grid
    problem, tree = design.problem, getattr(policy, "tree", None)
    if tree is None and grid.size * problem.period > _MOST_CELLS:
        raise InputError(f"a grid of {grid} is too large to export whole; use --controller tree")
    context = {
        "x": prefix,
        "X": prefix.upper(),
        "policy": policy,
        "problem": problem,
        "plant": problem.plant,
        "grid": grid,
        "tree": tree,
        "n": len(grid.cells),
        "m": len(problem.plant.A),
        "p": problem.period,
        "delay": problem.hardware.delay,
        "guarded": isinstance(policy, GuardedPolicy),
        "basin": getattr(policy, "basin", 0.0),
        "steps": tree.depth if tree else 1,
        "shift": SHIFT,
    }
    if isinstance(policy, CellPolicy):
        counts = make_counts(policy)
        q, phase = count_vectors(counts, problem.period, vectors)
        answers = look_up_counts(policy, counts, q, phase)
        context |= {"counts": counts, "count_vectors": np.column_stack([q, phase, *answers])}
    return context


def c_sources(policy: CellPolicy | GuardedPolicy, prefix: str) -> Sources:
    """The header, the source and the self-test."""
    context, design = _context(policy, prefix, _VECTORS), policy.design
    x, phase = state_vectors(policy.grid, context["p"], _VECTORS)
    answers = policy.decide(x.astype(np.float64), phase, blank_memory(policy, len(x)))
    context["state_vectors"] = np.column_stack([x.view(np.uint32), phase, *answers])
    if isinstance(policy, GuardedPolicy):
        guard, sequences = policy.guard, policy.sequences.whole()
        distinct, which = np.unique(
            sequences.reshape(-1, policy.memory_size), axis=0, return_inverse=True
        )
        width = index_bytes(len(distinct) - 1)
        context |= {"guard": guard, "better": BETTER, "sequences": distinct, "which": which.ravel()}
        context |= {
            "which_bits": 8 * width,
            "steps": (len(guard.neighbours) + 2) * policy.memory_size,
        }
        tables = distinct.size + which.size * width + sum(a.size * 4 for a in guard) + 2048
    elif (tree := policy.tree) is not None:
        split = tree.threshold.astype(np.int64) << tree.axis_bits | tree.axis
        context["splits"] = split if len(split) else [0]
        context["children"] = tree.children if len(split) else [[0, 0]]
        tables = tree.table_bytes
    else:
        tables = policy.answers().size
    inputs = design.problem.plant.u
    context["whole_inputs"] = bool(((inputs == np.round(inputs)) & (np.abs(inputs) < 2**15)).all())
    context["ellipsoid"] = ellipsoid_constants(design)
    context["bytes"] = flash_bytes(design, tables)
    files = {
        f"{prefix}.h": render("header.h", context),
        f"{prefix}.c": render("source.c", context),
        f"selftest/{prefix}_selftest.c": render("selftest.c", context),
    }
    return files, {"bytes": context["bytes"], "steps": context["steps"]}


def verilog_sources(
    policy: CellPolicy | GuardedPolicy, prefix: str, vectors: int = 2000
) -> Sources:
    """The module and its test bench."""
    if isinstance(policy, GuardedPolicy):
        raise InputError("controller: guarded needs floating point; export tree or certified")
    context, tree = _context(policy, prefix, vectors), policy.tree
    counts, rng = context["counts"], np.random.default_rng(1)
    if context["delay"]:  # the inputs are a measurement and the mode in force
        q, phase = count_vectors(counts, context["p"], vectors)
        applied = rng.integers(context["m"], size=len(q))
        bad = (q > counts.top).any(axis=1) | (phase >= context["p"])
        ahead = np.clip(counts.predict(q, phase, applied), -1, counts.top + 1)
        mode, status = look_up_counts(policy, counts, ahead, (phase + 1) % context["p"])
        status = np.where(bad, 3, np.minimum(status, 2))
        context["count_vectors"] = np.column_stack([q, phase, np.where(bad, -1, mode), status])
        context["applied"] = applied
    bits = {
        "count": int(counts.top.max() + 1).bit_length(),
        "phase": context["p"].bit_length(),
        "mode": context["m"].bit_length(),
        "index": max(policy.grid.cells).bit_length(),
        "link": (2 * context["m"] + 2 + (len(tree.axis) if tree else 0)).bit_length(),
        "axis": context["n"].bit_length(),
    }
    context |= {"bits": bits, "latency": context["steps"] + 3 + context["delay"]}
    context["answers"] = None if tree else integer_answers(policy).ravel().tolist()
    files = {
        f"{prefix}.v": render("module.v", context),
        f"testbench/{prefix}_tb.v": render("testbench.v", context),
    }
    return files, {"latency": context["latency"], "steps": context["steps"]}
