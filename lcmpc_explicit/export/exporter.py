"""Write a controller into a folder, once the checker has passed the very answers written."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from lcmpc_explicit.codegen.render import MARK, require_prefix
from lcmpc_explicit.controllers.grid.data import csv_file, mat_file
from lcmpc_explicit.controllers.grid.law import CellController
from lcmpc_explicit.controllers.nominal.claim import Claim, state_claim
from lcmpc_explicit.controllers.nominal.sources import (
    Sources,
    c_sources,
    controller_hash,
    verilog_sources,
)
from lcmpc_explicit.controllers.recommendation import better_kind_warnings, size_warnings
from lcmpc_explicit.controllers.regulator.export import regulator_hash, regulator_sources
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.text import format_warnings
from lcmpc_explicit.verify.checked import Checked, check_controller

TARGETS = ("c", "verilog", "csv", "mat")
_CODE = ("c", "verilog")  # the targets that can hold any controller


@dataclass(frozen=True)
class Export:
    """What `export_table` wrote. ``bytes`` bounds the C's flash; ``latency`` is in clocks.

    ``coverage`` and the figures in ``notes`` were worked out for this export. ``cost_ratio`` is
    not proven: it is what the build simulated.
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

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc export --json``."""
        return asdict(self)

    def __str__(self) -> str:
        whole = "box" if self.controller == "regulator" else "feasible set, estimated from samples"
        facts = {
            "proven       {:.2%} of the " + whole: self.coverage,
            "cost         {:.4f} times exact MPC's, as the build simulated it": self.cost_ratio,
            "flash        at most {:,} bytes": self.bytes,
            "worst case   {} steps": self.steps,
            "latency      {} clocks": self.latency,
        }
        lines = [text.format(value) for text, value in facts.items() if value is not None]
        lines += [*self.notes, *(f"wrote {name}" for name in self.files)]
        text = "\n  ".join([f"{self.controller} as {self.target}", *lines])
        return "\n".join([text, *format_warnings(self.warnings)])


class _Made(NamedTuple):
    files: dict[str, bytes]
    sources: Sources
    digest: str


def _make_files(checked: Checked, claim: Claim, target: str, prefix: str) -> _Made:
    chosen = checked.controller
    if isinstance(chosen, RegulatorController):
        if target not in _CODE:
            raise InputError(
                "controller: a regulator is no plain lookup; export it as C, which Simulink and "
                "PLECS can call, or give --controller tree for the nominal plant"
            )
        sources, digest = regulator_sources(chosen, prefix, claim, target), regulator_hash(chosen)
    elif target == "c":
        sources = c_sources(chosen, prefix, claim, _flash_and_budget(checked)[1])
        digest = controller_hash(chosen)
    elif target == "verilog":
        sources, digest = verilog_sources(chosen, prefix, claim), controller_hash(chosen)
    elif isinstance(chosen, CellController):
        data = csv_file(chosen) if target == "csv" else mat_file(chosen, claim)
        return _Made({f"{prefix}.{target}": data}, Sources({}), controller_hash(chosen))
    else:
        raise InputError(
            f"controller: {chosen.kind} is no plain lookup; export it as C, which Simulink and "
            "PLECS can call, or export tree, certified or nearest"
        )
    return _Made({name: text.encode() for name, text in sources.files.items()}, sources, digest)


def _flash_and_budget(checked: Checked) -> tuple[int, int | None]:
    """The flash of a controller that was fitted, and the budget that it was fitted to, if any."""
    if isinstance(checked.controller, RegulatorController):
        return checked.controller.figures.bytes, checked.controller.figures.max_bytes
    size = checked.figures.size if checked.figures else None
    return (size.bytes, size.max_bytes) if size else (0, None)


def _advice_on_default(
    store: Store, checked: Checked, target: str, max_bytes: int | None
) -> list[str]:
    """What a user who chose no kind should know: that another is better, or that this is large."""
    kind, (flash, budget), advice = checked.controller.kind, _flash_and_budget(checked), []
    if checked.figures and target in _CODE:
        advice += better_kind_warnings(store, kind, checked.figures, max_bytes)
    if target == "c":
        advice += size_warnings(kind, flash, max_bytes or budget)
    return advice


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
    """
    if target not in TARGETS:
        raise InputError(f"target: {target!r} is unknown; use one of {', '.join(TARGETS)}")
    require_prefix(prefix)
    catalog = catalog_of(table)
    checked = check_controller(catalog, catalog.resolve(controller, "tree"), max_bytes)
    advice = [] if controller else _advice_on_default(catalog.store, checked, target, max_bytes)
    return write_export(catalog.store, checked, Path(directory), target, prefix, max_bytes, advice)


def write_export(
    store: Store,
    checked: Checked,
    folder: Path,
    target: str,
    prefix: str,
    max_bytes: int | None,
    advice: list[str],
) -> Export:
    """Write the files of a controller that has been checked."""
    claim = state_claim(store, checked, target, advice)
    files, sources, digest = _make_files(checked, claim, target, prefix)

    record = folder / f"{prefix}.{target}.json"
    ours = record.is_file() and MARK.encode() in record.read_bytes()
    for path in (record, *(folder / name for name in files)):
        if path.exists() and not (
            ours if target in ("csv", "mat") else MARK.encode() in path.read_bytes()
        ):
            raise InputError(f"{path} exists and is not an export; move it, or change the prefix")
    result = Export(
        target=target,
        controller=checked.controller.kind,
        prefix=prefix,
        fingerprint=store.design.problem.fingerprint,
        max_bytes=max_bytes,
        files=[str(folder / name) for name in files],
        coverage=claim.coverage,
        cost_ratio=claim.cost_ratio,
        notes=claim.notes,
        controller_hash=digest,
        warnings=claim.warnings,
        bytes=sources.bytes,
        steps=sources.steps,
        latency=sources.latency,
    )
    about = result.summary() | {"files": list(files), "origin": MARK}
    for name, content in ({record.name: json.dumps(about, indent=2).encode()} | files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return result
