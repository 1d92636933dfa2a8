"""What an export may say of itself: how much it proves, and what its user must be told."""

from __future__ import annotations

from dataclasses import dataclass

from lcmpc_explicit.controllers.block.law import BlockController
from lcmpc_explicit.controllers.catalog import Nominal
from lcmpc_explicit.controllers.describe import (
    describe_distance,
    describe_excess,
    describe_family,
    describe_jumps,
)
from lcmpc_explicit.controllers.grid.law import CellController
from lcmpc_explicit.controllers.guarded.law import NEW, GuardedController, can_guard
from lcmpc_explicit.controllers.nominal.warnings import table_warnings
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.controllers.regulator.warnings import regulator_warnings
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.verify.checked import Checked

_ASSUMPTIONS = (
    "The proof is of the problem's model, with the delay and the errors that the problem states "
    "and no others. It holds as long as every answer is applied and no sample is missed."
)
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
        ending = ", estimated from samples" if self.coverage else ": NOTHING"
        return f"{self.coverage or 0:.2%} of the feasible set{ending}"

    @property
    def remarks(self) -> list[str]:
        """The paragraphs of a header."""
        return [*self.notes, *(f"WARNING: {sentence}" for sentence in self.warnings)]


def state_claim(store: Store, checked: Checked, target: str, advice: list[str]) -> Claim:
    """The claim of a controller as exported for ``target``; ``advice`` joins its warnings."""
    controller, figures, coverage = checked.controller, checked.figures, checked.coverage
    warnings, notes = [*checked.warnings, *advice], []
    if isinstance(controller, RegulatorController):
        warnings += regulator_warnings(store, controller.figures)
        return Claim(coverage, None, _safety_notes(checked) if coverage else [], warnings)
    warnings += table_warnings(store, {controller.kind: figures} if figures else {})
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
        notes.append(f"Proven at the samples; {describe_excess(checked.excess)}.")
        notes += [_convergence_note(checked), _ASSUMPTIONS]
    if target in _INDEXING:
        notes.append(f"{_INDEXING[target]} Here cells = {list(controller.grid.cells)}.")
    if target == "mat" and controller.design.problem.hardware.delay:
        notes.append("Under the delay only predicted_status, of the predicted state, can certify.")
    return Claim(coverage, figures.cost_ratio if figures else None, notes, warnings)


def _safety_notes(checked: Checked) -> list[str]:
    problem, proof = checked.controller.design.problem, checked.proof
    assert proof is not None
    notes = [
        f"Proven for {describe_family(problem)}, at the samples; {describe_excess(proof.excess)}.",
        f"{describe_jumps(proof)} Only the constraints are proven; how well the output is "
        "regulated is simulated.",
        _ASSUMPTIONS,
    ]
    if problem.hardware.delay:
        notes.append("The share of the box counts a start that is SAFE under some mode in force.")
    return notes


def _convergence_note(checked: Checked) -> str:
    proof = checked.proof
    if proof is None:
        return "A CERTIFIED run converges to the cycle."
    if proof.distance and any(proof.distance):
        within = describe_distance(checked.controller.design.problem, proof.distance)
        return (
            f"Under the disturbance, a CERTIFIED run is within {within} of the cycle from step "
            f"{proof.max_steps:,} on."
        )
    return (
        f"A CERTIFIED run reaches the core around the cycle within {proof.max_steps:,} steps, and "
        "converges to the cycle."
    )


def _why_unproven(controller: Nominal, target: str) -> str | None:
    """The cause and the remedy, if no answer of this export can be CERTIFIED."""
    if isinstance(controller, GuardedController):
        return None if controller.proven else f"{_why_unguarded(controller)}; export the tree"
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


def _why_unguarded(controller: GuardedController) -> str:
    if not can_guard(controller.design.problem):
        return "guarded has no proof under errors, an ADC, between_samples or [conduction]"
    if not controller.guard.tube_limit[NEW] > 0:
        return "guarded's tube is narrower than the float32 rounding of a roll-out"
    return "guarded's tube contracts by less than the error in a moving source's integral"
