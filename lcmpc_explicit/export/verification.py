"""Verify exported C on the host."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path

from lcmpc_explicit.codegen.render import require_prefix
from lcmpc_explicit.controllers.kind import Trials
from lcmpc_explicit.controllers.verdict import Verification, failed_early
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.table import Table, catalog_of

_ADVICE = "the C was edited, or comes from another build or release; export it again"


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
        prefix, name, max_bytes = export["prefix"], export["controller"], export["max_bytes"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{directory} must hold exactly one C export of this table's problem; make one with "
            "`lcmpc export --target c` in a folder of its own"
        ) from None
    require_prefix(prefix)
    kind, trials = catalog_of(table).kind(name, max_bytes), Trials(samples, runs, steps, seed)
    checked, library = kind.check(), kind.generator().compile(folder, prefix)
    kind.examine(library, trials)
    if not library.faults:  # the runs add any that they find
        result = kind.verify(checked, trials, kind.firmware(library))
    if library.faults:
        return failed_early(table.path, kind.name, seed, library.faults, [_ADVICE])
    return replace(result, worst=[] if max_bytes else result.worst)  # only a stored one replays
