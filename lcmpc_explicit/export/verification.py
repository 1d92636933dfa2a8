"""Verify exported C on the host."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.render import require_prefix
from lcmpc_explicit.controllers.block.law import BlockController
from lcmpc_explicit.controllers.catalog import Nominal
from lcmpc_explicit.controllers.law import blank_memory
from lcmpc_explicit.controllers.nominal.compiled import CompiledController
from lcmpc_explicit.controllers.nominal.routes import check_routes
from lcmpc_explicit.controllers.nominal.vectors import state_vectors
from lcmpc_explicit.controllers.regulator.compiled import CompiledRegulator
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.controllers.regulator.verification import verify_regulator
from lcmpc_explicit.controllers.verdict import Verification, failed_early
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.verify.checked import check_controller
from lcmpc_explicit.verify.verification import verify_controller

_ADVICE = "the C was edited, or comes from another build or release; export it again"
_MOST_CELLS = 2**22  # compared one by one; a larger grid is sampled


def verify_export(
    table: Table,
    directory: str | os.PathLike[str],
    *,
    samples: int = 10_000,
    runs: int = 300,
    steps: int | None = None,
    seed: int = 0,
) -> Verification:
    """Compile the C in ``directory`` and run its self-test; hold it against the proven answers in
    every cell; close the loop through each of its functions; then verify it as `verify_table` does.
    """
    folder = Path(directory).resolve()
    records = sorted(folder.glob("[!.]*.c.json"))  # macOS leaves a ._NAME beside each copy
    try:
        exports = [json.loads(record.read_bytes()) for record in records]
        (export,) = (one for one in exports if one["fingerprint"] == table.problem.fingerprint)
        prefix, kind, max_bytes = export["prefix"], export["controller"], export["max_bytes"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{directory} must hold exactly one C export of this table's problem; make one with "
            "`lcmpc export --target c` in a folder of its own"
        ) from None
    require_prefix(prefix)
    checked = check_controller(catalog_of(table), kind, max_bytes)
    if isinstance(original := checked.controller, RegulatorController):
        exported = CompiledRegulator(original, folder, prefix)
        if not exported.faults:  # the runs add any that they find
            result = verify_regulator(table, checked, exported, runs, steps, seed)
        if exported.faults:
            return failed_early(table.path, kind, seed, exported.faults, [_ADVICE])
        return result
    compiled, grid, p = (
        CompiledController(original, folder, prefix),
        original.grid,
        table.problem.period,
    )

    x, phase = state_vectors(grid, p, 100_000)
    centres, phases = _cell_centres(original)
    x, phase = np.vstack([x, centres.astype(np.float32)]).astype(float), np.append(phase, phases)
    ours, theirs = (
        np.array(each.decide(x, phase, blank_memory(each, len(x)))) for each in (original, compiled)
    )
    wrong = np.flatnonzero((ours != theirs).any(axis=0))
    failures = [f"the self-test fails {compiled.failed_vectors} vectors"] * bool(
        compiled.failed_vectors
    )
    if len(wrong):
        where = f"phase {phase[wrong[0]]}, state {x[wrong[0]].tolist()}"
        failures.append(f"the C differs from the table at {len(wrong)} states, first at {where}")
    if not failures:
        failures = check_routes(compiled, original, runs, steps, seed)
    if failures:
        return failed_early(table.path, kind, seed, failures, [_ADVICE])
    result = verify_controller(table, checked, compiled, samples, runs, steps, seed)
    return replace(result, worst=[] if max_bytes else result.worst)  # only a stored tree replays


def _cell_centres(controller: Nominal) -> tuple[Floats, Ints]:
    """A state in each cell or leaf, at each phase."""
    grid, p = controller.grid, controller.design.problem.period
    if isinstance(controller, BlockController):
        root, centres = controller.tree.leaf_centres()
        leaf, phase = np.nonzero(root[:, None] == controller.tree.schedule.root)
        return centres[leaf], phase
    every = np.arange(0, grid.size * p, grid.size * p // _MOST_CELLS + 1)
    return grid.centers(grid.unflatten(every % grid.size)), every // grid.size
