"""What an export may say of itself: how much it proves, and what its user must be told."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.certify.excess import excess_under_any_mode
from lcmpc_explicit.control.batch import Status, blank_memory
from lcmpc_explicit.control.blocks import BlockController
from lcmpc_explicit.control.catalog import Catalog, Nominal
from lcmpc_explicit.control.cells import CellController
from lcmpc_explicit.control.guarded import GuardedController
from lcmpc_explicit.exact.sampling import draw_feasible
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.store.describe import describe_excess
from lcmpc_explicit.store.format import PROVEN_KINDS
from lcmpc_explicit.store.warnings import table_warnings

_DRAWS = 2000  # that measure the coverage of guarded, which no build stores
_INDEXING = {
    "csv": "Phases and modes count from 0, and the last state varies fastest down the rows. In "
    "MATLAB, with t = readmatrix(file), the row of phase j and of the cell with indices k, from 0, "
    "is 1 + j*prod(cells) + k*[fliplr(cumprod(fliplr(cells(2:end)))) 1]'.",
    "mat": "Phases and modes count from 0, so MATLAB indexes with phase + 1 and mode + 1; the "
    "variable usage holds the code of a whole lookup.",
}


@dataclass(frozen=True)
class Claim:
    """The figures and sentences of one export; ``coverage`` is None for a kind without a proof."""

    coverage: float | None
    cost_ratio: float | None
    notes: list[str]
    warnings: list[str]

    @property
    def headline(self) -> str:
        """The coverage, for a header."""
        return f"{self.coverage or 0:.2%} of the feasible set" + ": NOTHING" * (not self.coverage)

    @property
    def remarks(self) -> list[str]:
        """The paragraphs of a header."""
        return [*self.notes, *(f"WARNING: {sentence}" for sentence in self.warnings)]


def state_claim(
    catalog: Catalog,
    controller: Nominal,
    max_bytes: int | None,
    target: str,
) -> Claim:
    """The claim of ``controller`` as exported for ``target``."""
    kind = controller.kind
    figures = catalog.figures(kind, max_bytes) if kind in PROVEN_KINDS else None
    warnings, notes = table_warnings(catalog.store, {kind: figures} if figures else {}), []
    coverage, excess = (figures.coverage, figures.excess) if figures else (None, None)
    if isinstance(controller, GuardedController) and controller.proven:
        x, phase = draw_feasible(Solver(controller.design), _DRAWS, np.random.default_rng(1))
        status = controller.decide(x, phase, blank_memory(controller, len(x)))[1]
        coverage = float((status == Status.CERTIFIED).mean())
        excess = excess_under_any_mode(controller.design)
    if reason := _why_unproven(controller, target):
        coverage = coverage and 0.0
        warnings.append(f"NOTHING IS PROVEN of this export, as {reason}.")
    elif (
        isinstance(controller, CellController) and controller.basin and not controller.integer_basin
    ):
        warnings.append(
            "This proof of format 1 covers the basin test in floating point only, so the integer "
            "entries never answer CERTIFIED; build the table again."
        )
    if coverage:
        notes.append(f"Proven at the samples; {describe_excess(excess)}.")
    if target in _INDEXING:
        notes.append(f"{_INDEXING[target]} Here cells = {list(controller.grid.cells)}.")
    if target == "mat" and controller.design.problem.hardware.delay:
        notes.append("Under the delay only predicted_status, of the predicted state, can certify.")
    return Claim(coverage, figures.cost_ratio if figures else None, notes, warnings)


def _why_unproven(controller: Nominal, target: str) -> str | None:
    """The cause and the remedy, if no answer of this export can be CERTIFIED."""
    if isinstance(controller, GuardedController):
        reason = "guarded has no proof under errors, an ADC, between_samples or [conduction]"
        return None if controller.proven else f"{reason}; export the tree"
    if isinstance(controller, BlockController):
        return None
    if controller.kind == "nearest":
        return "nearest has no proof; export the tree"
    if controller.basin and target in _INDEXING:
        return "the proof needs the basin test, which plain data cannot make; export C or Verilog"
    if controller.basin and not controller.integer_basin and target == "verilog":
        return "a basin of format 1 is proven in floating point only; build the table again"
    if controller.design.problem.hardware.delay and target == "csv":
        return "a delay needs a prediction, which a CSV file cannot carry; export MAT, C or Verilog"
    return None
