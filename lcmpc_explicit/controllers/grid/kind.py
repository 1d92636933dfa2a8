"""The kinds that look one answer up in each cell: ``nearest`` and ``certified``."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.generator import Claim
from lcmpc_explicit.controllers.check import Checked, ProofCheck
from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.grid.diagnose import diagnose_build
from lcmpc_explicit.controllers.grid.generator import CellGenerator
from lcmpc_explicit.controllers.grid.law import CellLaw
from lcmpc_explicit.controllers.grid.proof import Proof, encode
from lcmpc_explicit.controllers.grid.proving import certifier_of, prove_one_cell
from lcmpc_explicit.controllers.nominal.figures import ProofFigures
from lcmpc_explicit.controllers.nominal.kind import NominalKind
from lcmpc_explicit.controllers.nominal.warnings import design_warnings, headroom_warnings
from lcmpc_explicit.controllers.paged import Paged
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.store.format import Array, Part, axis_names

_INDEXING = {
    "csv": "Phases and modes count from 0, and the last state varies fastest down the rows. In "
    "MATLAB, with t = readmatrix(file), the row of phase j and of the cell with indices k, from 0, "
    "is 1 + j*prod(cells) + k*[fliplr(cumprod(fliplr(cells(2:end)))) 1]'.",
    "mat": "Phases and modes count from 0, so MATLAB indexes with phase + 1 and mode + 1; the "
    "variable usage holds the code of a whole lookup.",
}


class CellKind(NominalKind):
    """The base of the kinds without memory. Such a law can also be exported as plain data."""

    law: CellLaw

    def generator(self) -> CellGenerator:
        return CellGenerator(self.law)

    def cell_law(self, grid: Grid, answers: Paged | Ints, basin: float, on_counts: bool) -> CellLaw:
        """The law of these answers. ``on_counts`` says that its basin is proven on counts too."""
        return CellLaw(self.name, self.design, grid, answers, self.start_costs, basin, on_counts)

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        """The searched costs at these states."""
        grid, index = self.store.grid, self.store.grid.index(x)
        self._costs.fetch(phase, index)
        return self._costs.values[phase, grid.flatten(index)]

    @cached_property
    def _costs(self) -> Paged:
        return Paged(self.store, partial(self.store.read_chunk, "cost"), np.float64, eager=False)

    def why_unproven(self, target: str) -> str | None:
        if not self.claims_proof:
            return f"{self.name} has no proof; export the tree"
        if self.law.basin and target in _INDEXING:
            return (
                "the proof needs the basin test, which plain data cannot make; export C or Verilog"
            )
        if self.law.basin and not self.law.integer_basin and target == "verilog":
            return "a basin of format 1 is proven in floating point only; build the table again"
        if self.problem.hardware.delay and target == "csv":
            return (
                "a delay needs a prediction, which a CSV file cannot carry; export MAT, C or "
                "Verilog"
            )
        return None

    def claim(self, checked: Checked, target: str) -> Claim:
        claim, law = super().claim(checked, target), self.law
        if law.basin and not law.integer_basin and not self.why_unproven(target):
            claim.warnings.append(
                "This proof of format 1 covers the basin test in floating point only, so the "
                "integer entries never answer CERTIFIED; build the table again."
            )
        if target in _INDEXING:
            claim.notes.append(f"{_INDEXING[target]} Here cells = {list(law.grid.cells)}.")
        if target == "mat" and self.problem.hardware.delay:
            claim.notes.append(
                "Under the delay only predicted_status, of the predicted state, can certify. It "
                "says nothing of the sample in force, so a first answer must also pass the test in "
                "start, as the code in usage has it."
            )
        return claim


class NearestKind(CellKind):
    """The first mode of the optimal sequence at the nearest cell's centre. It proves nothing."""

    name, claims_proof = "nearest", False

    def load(self) -> CellLaw:
        def read(chunk: int) -> Ints:
            return encode(self.store.read_chunk("modes", chunk)[..., 0], np.array(False))

        answers = Paged(self.store, read, np.uint8)
        return self.cell_law(self.store.grid, answers, 0.0, self.store.version > 1)


class ProvenCellKind(CellKind):
    """The base of the kinds that Theorem 2 is about."""

    is_built = True

    @abstractmethod
    def stored_proof(self) -> Proof:
        """The proof as the table holds it."""

    def proof(self) -> Proof:
        """The proof of this very controller."""
        self._require_stored()
        return self.stored_proof()

    def _require_stored(self) -> None:
        if not self.is_stored:
            raise InputError(
                f"{self.store.location} was built with --no-certify, so it has no certified "
                "controller; build it again without that flag, or use nearest, guarded or tree"
            )

    @property
    def figures(self) -> ProofFigures:
        self._require_stored()
        figures = ProofFigures.from_dict(self.store.attributes[self.name])
        if self.is_withdrawn:
            return replace(figures, coverage=0.0, cost_ratio=None, extended_cells=0, basin=0.0)
        return figures

    @cached_property
    def is_withdrawn(self) -> bool:
        """Whether it is a proof of format 1 that certifies a reading on a rail, which is false."""
        is_old = self.store.version <= 1 and self.is_stored
        if not (is_old and headroom_warnings(self.design, self.store.grid)):
            return False
        return not check_proof(self.design, self.stored_proof()).valid

    def warnings(self, figures: ProofFigures | None = None) -> list[str]:
        if not self.is_withdrawn:
            return super().warnings(figures)
        withdrawn = (
            f"The stored proof of {self.name} calls readings on an ADC rail CERTIFIED, which is "
            "false, so it answers UNCERTIFIED at best; build the table again."
        )
        return [withdrawn, *design_warnings(self.store)]

    def verdict(self) -> ProofCheck:
        proof = self.proof()
        check, proven = check_proof(self.design, proof), proof.rank >= 0
        if check.valid and not np.array_equal(self.law.answers(), encode(proof.mode, proven)):
            return ProofCheck(False, "its answers, which are not those that were proven")
        return check

    def read_proof(self, grid: Grid, mode: Ints, rank: Ints) -> Proof:
        """A proof of these arrays (p, cells), with the levels that are stored for this kind."""
        about = self.store.attributes[self.name]
        gain, core, basin = (float(about[key]) for key in ("gain", "core", "basin"))
        return Proof(grid, mode, rank, gain, core, basin, self.store.version > 1)


def over_cells(design: Design, grid: Grid, values: Ints, prefix: str = "") -> Array:
    """An array (p, cells) to store. A grid of its own needs a ``prefix`` for its dimensions."""
    axes = [prefix + name for name in axis_names(design.problem.plant.states)]
    return Array(values.reshape(-1, *grid.cells), ["phase", *axes], over_cells=True)


def proof_attributes(proof: Proof, figures: ProofFigures) -> dict[str, Any]:
    """A proof's constants, and its figures beside them."""
    levels = {"gain": proof.gain, "core": proof.core, "basin": proof.basin}
    return {"cells": list(proof.grid.cells)} | levels | figures.to_dict()


class CertifiedKind(ProvenCellKind):
    """The searched grid, with a mode changed wherever the proof needs that."""

    name = "certified"

    @classmethod
    def build(cls, site: Site) -> Part:
        site.progress.say("proving")
        with site.timed("proof"):
            certifier = site.shared(certifier_of)
            site.await_kernels(cls.name)
            proof, figures = certifier.grid[0].proof, certifier.grid[1]
        arrays = {
            "rank": over_cells(site.design, proof.grid, proof.rank),
            "mode": over_cells(site.design, proof.grid, proof.mode),
        }
        return Part(arrays, proof_attributes(proof, figures))

    @classmethod
    def diagnose(cls, site: Site) -> str | None:
        return diagnose_build(site)

    @classmethod
    def compile_kernels(cls, design: Design) -> None:
        prove_one_cell(design)

    def stored_proof(self) -> Proof:
        store = self.store
        with store.reading(f"the proof of {self.name}"):
            mode, rank = (
                store.read(f"{self.name}/{key}").reshape(self.problem.period, -1)
                for key in ("mode", "rank")
            )
            return self.read_proof(store.grid, mode, rank)

    def load(self) -> CellLaw:
        store, basin = self.store, self.figures.basin

        def read(chunk: int) -> Ints:
            proven = store.read_chunk(f"{self.name}/rank", chunk) >= 0
            mode = store.read_chunk(f"{self.name}/mode", chunk)
            return encode(mode, proven & (not self.is_withdrawn))

        return self.cell_law(store.grid, Paged(store, read, np.uint8), basin, store.version > 1)
