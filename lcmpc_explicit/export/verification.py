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
    """Verify the C that was exported into ``directory``.

    The C is compiled, and its self-test is run. Its answers are compared with the proven ones in
    every cell, and closed loops are run through each of its functions. It is then verified as in
    `verify_table`.
    """
    folder = Path(directory).resolve()
    # Each export leaves a record of itself. Hidden files are skipped, because macOS can leave a
    # ._NAME beside each file that it copies.
    records = sorted(folder.glob("[!.]*.c.json"))
    try:
        exports = [json.loads(record.read_bytes()) for record in records]
        (export,) = (one for one in exports if one["fingerprint"] == table.problem.fingerprint)
        prefix, name, max_bytes = export["prefix"], export["controller"], export["max_bytes"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{directory} must hold exactly one C export of this table's problem, and may be "
            "another table's folder; make one with `lcmpc export TABLE -o FOLDER`, in a folder of "
            "its own"
        ) from None
    require_prefix(prefix)
    kind = catalog_of(table).kind(name, max_bytes)
    trials = Trials(samples, runs, steps, seed)
    checked = kind.check()
    library = kind.generator().compile(folder, prefix)
    kind.examine(library, trials)
    # The closed-loop runs can add to the library's faults, so those are tested again after them.
    if not library.faults:
        result = kind.verify(checked, trials, kind.firmware(library))
    if library.faults:
        return failed_early(table.path, kind.name, seed, library.faults, [_ADVICE])
    # A controller that was fitted to a budget may not be the stored one, which `simulate` replays.
    return replace(kind.with_timing(result), worst=[] if max_bytes else result.worst)
