"""Write a controller into a folder, once the checker has passed the very answers written."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from lcmpc_explicit.codegen.render import MARK, require_prefix
from lcmpc_explicit.codegen.timing import describe_time
from lcmpc_explicit.controllers import kind_class
from lcmpc_explicit.controllers.catalog import Catalog, Purpose
from lcmpc_explicit.controllers.check import Checked
from lcmpc_explicit.controllers.kind import Kind
from lcmpc_explicit.controllers.recommendation import better_kind_warnings, size_warnings
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.host import write_files
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.text import format_warnings

TARGETS = ("c", "verilog", "csv", "mat")
_CODE = ("c", "verilog")  # the targets that can hold any controller


@dataclass(frozen=True)
class Export:
    """What `export_table` wrote. ``bytes`` bounds the C's flash; ``latency`` is in clocks.

    ``coverage`` and the figures in ``notes`` were worked out for this export. ``cost_ratio`` is
    not proven: it is what the build simulated.

    ``cycles`` bounds one control step of the C on a Cortex-M4 without wait states, and
    ``least_clock`` is the clock in Hz at which that step and its interrupt fit in a sample.
    """

    target: str
    controller: str
    prefix: str
    fingerprint: str
    max_bytes: int | None
    files: list[str]
    coverage: float | None
    cost_ratio: float | None
    notes: list[str]
    bytes: int | None = None
    steps: int | None = None
    latency: int | None = None
    controller_hash: str | None = None
    warnings: list[str] = field(default_factory=list)
    cycles: int | None = None
    least_clock: int | None = None

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc export --json``."""
        return asdict(self)

    def __str__(self) -> str:
        whole = kind_class(self.controller).coverage_of
        facts = {
            "proven       {:.2%} of the " + whole: self.coverage,
            "cost         {:.4f} times exact MPC's, as the build simulated it": self.cost_ratio,
            "flash        at most {:,} bytes": self.bytes,
            "time         {}": self.cycles and describe_time(self.cycles, self.least_clock or 0),
            "worst case   {} steps": self.steps,
            "latency      {} clocks": self.latency,
        }
        lines = [text.format(value) for text, value in facts.items() if value is not None]
        lines += [*self.notes, *(f"wrote {name}" for name in self.files)]
        text = "\n  ".join([f"{self.controller} as {self.target}", *lines])
        return "\n".join([text, *format_warnings(self.warnings)])


def export_table(
    table: Table,
    directory: str | os.PathLike[str],
    *,
    target: str = "c",
    controller: str | None = None,
    prefix: str = "lcmpc",
    max_bytes: int | None = None,
) -> Export:
    """Write a controller as "c", "verilog", "csv" or "mat".

    ``controller`` is a kind, or "recommended". The default is the regulator of a problem with
    ranges or tolerances, and otherwise the tree; a warning says if that is a poor choice.
    ``prefix`` names the files and identifiers. With ``max_bytes``, the best one within that much
    flash is fitted and proven first. Only files of an earlier export are ever overwritten.
    If the export fails or is interrupted, the folder stays as it was.
    """
    if target not in TARGETS:
        raise InputError(f"target: {target!r} is unknown; use one of {', '.join(TARGETS)}")
    require_prefix(prefix)
    catalog = catalog_of(table)
    kind = catalog.kind(controller, max_bytes, Purpose.EXPORT)
    checked = kind.check()
    advice = [] if controller else _advice_on_default(catalog, kind, checked, target)
    return write_export(kind, checked, Path(directory), target, prefix, advice)


def _advice_on_default(catalog: Catalog, kind: Kind, checked: Checked, target: str) -> list[str]:
    """What a user who chose no kind should know: that another is better, or that this is large."""
    if not (target in _CODE and (standing := kind.standing(checked.figures))):
        return []
    advice = better_kind_warnings(kind, standing, catalog.serving, kind.max_bytes)
    if target == "c":
        advice += size_warnings(kind.name, standing.flash, kind.max_bytes or standing.budget)
    return advice


def write_export(
    kind: Kind, checked: Checked, folder: Path, target: str, prefix: str, advice: list[str]
) -> Export:
    """Write the files of a controller that has been checked; ``advice`` joins its warnings."""
    claim = kind.claim(checked, target)
    generator = kind.generator()
    claim = replace(claim, warnings=[*checked.warnings, *advice, *claim.warnings])
    if timing := generator.timing if target == "c" else None:
        notes, warnings = claim.notes + timing.notes(), claim.warnings + timing.warnings()
        claim = replace(claim, notes=notes, warnings=warnings)
    sources = generator.sources(target, prefix, claim)
    files = {
        name: text.encode() if isinstance(text, str) else text
        for name, text in sources.files.items()
    }

    record = folder / f"{prefix}.{target}.json"
    has_record = record.is_file() and MARK.encode() in record.read_bytes()

    def is_earlier_export(path: Path) -> bool:
        """Code is recognised by the mark in it, and a CSV or MAT file by the record beside it."""
        return MARK.encode() in path.read_bytes() if target in _CODE else has_record

    for path in (record, *(folder / name for name in files)):
        if path.exists() and not is_earlier_export(path):
            raise InputError(f"{path} exists and is not an export; move it, or change the prefix")
    result = Export(
        target=target,
        controller=kind.name,
        prefix=prefix,
        fingerprint=kind.problem.fingerprint,
        max_bytes=kind.max_bytes,
        files=[str(folder / name) for name in files],
        coverage=claim.coverage,
        cost_ratio=claim.cost_ratio,
        notes=claim.notes,
        controller_hash=generator.hash,
        warnings=claim.warnings,
        bytes=sources.bytes,
        steps=sources.steps,
        latency=sources.latency,
        cycles=timing.cycles if timing else None,
        least_clock=timing.least_clock if timing else None,
    )
    about = result.summary() | {"files": list(files), "origin": MARK}
    # The record comes first, so that no file is ever there without what marks it as an export.
    files = {record.name: json.dumps(about, indent=2).encode()} | files
    write_files({folder / name: content for name, content in files.items()})
    return result
