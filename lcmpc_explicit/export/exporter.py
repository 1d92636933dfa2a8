"""Write a controller into a folder, once the checker has passed the very answers written."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.certify.block_checker import check_blocks
from lcmpc_explicit.certify.checker import check_proof
from lcmpc_explicit.certify.shield_checker import check_shield
from lcmpc_explicit.control.catalog import Nominal
from lcmpc_explicit.control.cells import CellController
from lcmpc_explicit.control.regulating import RegulatorController
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.export.claim import Claim, state_claim
from lcmpc_explicit.export.data import csv_file, mat_file
from lcmpc_explicit.export.regulator import regulator_claim, regulator_hash, regulator_sources
from lcmpc_explicit.export.render import MARK, require_prefix
from lcmpc_explicit.export.sources import Sources, c_sources, controller_hash, verilog_sources
from lcmpc_explicit.problem import varies
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.text import format_warnings
from lcmpc_explicit.tree.tree import encode

TARGETS = ("c", "verilog", "csv", "mat")


@dataclass(frozen=True)
class Export:
    """What `export_table` wrote. ``bytes`` bounds the C's flash; ``latency`` is in clocks."""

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
        whole = "box" if self.controller == "regulator" else "feasible set"
        facts = {
            "proven       {:.2%} of the " + whole: self.coverage,
            "cost         {:.4f} times exact MPC's": self.cost_ratio,
            "flash        at most {:,} bytes": self.bytes,
            "worst case   {} steps": self.steps,
            "latency      {} clocks": self.latency,
        }
        lines = [text.format(value) for text, value in facts.items() if value is not None]
        lines += [*self.notes, *(f"wrote {name}" for name in self.files)]
        text = "\n  ".join([f"{self.controller} as {self.target}", *lines])
        return "\n".join([text, *format_warnings(self.warnings)])


def checked_controller(table: Table, kind: str, max_bytes: int | None) -> Nominal:
    """A table's controller, with its proof rechecked if it has one."""
    catalog = catalog_of(table)
    controller = catalog.get(kind, max_bytes)
    if isinstance(controller, CellController) and kind != "nearest":
        proof = catalog.proof(kind, max_bytes)
        check = check_proof(table.design, proof)
        if not check.valid or not np.array_equal(
            controller.answers(), encode(proof.mode, proof.rank >= 0)
        ):
            raise NoSolutionError(f"the proof is invalid at {check.message}; build the table again")
    if (
        kind == "block"
        and not (check := check_blocks(table.design, catalog.blocks(max_bytes).proof)).valid
    ):
        raise NoSolutionError(f"the proof is invalid at {check.message}; build the table again")
    return controller


def checked_regulator(table: Table, max_bytes: int | None) -> RegulatorController:
    """A table's regulator, with its shield rechecked."""
    controller = catalog_of(table).regulator(max_bytes)
    if not (check := check_shield(table.problem, controller.regulator.shield)).valid:
        raise NoSolutionError(f"the proof is invalid at {check.message}; build the table again")
    return controller


class _Made(NamedTuple):
    files: dict[str, bytes]
    sources: Sources
    claim: Claim
    digest: str


def _nominal_files(
    kind: str, table: Table, target: str, prefix: str, max_bytes: int | None
) -> _Made:
    chosen, sources = checked_controller(table, kind, max_bytes), Sources({})
    claim = state_claim(catalog_of(table), chosen, max_bytes, target)
    if target in ("c", "verilog"):
        sources = (
            c_sources(chosen, prefix, claim, max_bytes)
            if target == "c"
            else verilog_sources(chosen, prefix, claim)
        )
        files = {name: text.encode() for name, text in sources.files.items()}
    elif isinstance(chosen, CellController):
        files = {
            f"{prefix}.{target}": csv_file(chosen) if target == "csv" else mat_file(chosen, claim)
        }
    else:
        raise InputError(
            f"controller: {kind} is no plain lookup; export it as C, which Simulink and PLECS can "
            "call, or export tree, certified or nearest"
        )
    return _Made(files, sources, claim, controller_hash(chosen))


def _regulator_files(table: Table, target: str, prefix: str, max_bytes: int | None) -> _Made:
    if target not in ("c", "verilog"):
        raise InputError(
            "controller: a regulator is no plain lookup; export it as C, which Simulink and PLECS "
            "can call, or give --controller tree for the nominal plant"
        )
    controller = checked_regulator(table, max_bytes)
    claim = regulator_claim(catalog_of(table).store, controller)
    sources = regulator_sources(controller, prefix, claim, target)
    files = {name: text.encode() for name, text in sources.files.items()}
    return _Made(files, sources, claim, regulator_hash(controller))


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

    The default is the regulator of a problem with ranges or tolerances, and otherwise the tree.
    ``prefix`` names the files and identifiers. With ``max_bytes``, the best one within that much
    flash is fitted and proven first. Only files of an earlier export are ever overwritten.
    """
    if target not in TARGETS:
        raise InputError(f"target: {target!r} is unknown; use one of {', '.join(TARGETS)}")
    require_prefix(prefix)
    folder, controller = (
        Path(directory),
        controller or ("regulator" if varies(table.problem) else "tree"),
    )
    make = _regulator_files if controller == "regulator" else partial(_nominal_files, controller)
    files, sources, claim, digest = make(table, target, prefix, max_bytes)

    record = folder / f"{prefix}.{target}.json"
    ours = record.is_file() and MARK.encode() in record.read_bytes()
    for path in (record, *(folder / name for name in files)):
        if path.exists() and not (
            ours if target in ("csv", "mat") else MARK.encode() in path.read_bytes()
        ):
            raise InputError(f"{path} exists and is not an export; move it, or change the prefix")
    result = Export(
        target=target,
        controller=controller,
        prefix=prefix,
        fingerprint=table.problem.fingerprint,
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
