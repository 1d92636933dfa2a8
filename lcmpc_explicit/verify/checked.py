"""The one way from a stored controller to a statement of what is proven about it.

A table stores its build's figures beside its arrays, and nothing but a checksum ties the two
together. So `verify`, `export` and the report state none of them as proven. They call
`check_controller` once, and take every proven figure from its result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lcmpc_explicit.controllers.catalog import Catalog, Nominal
from lcmpc_explicit.controllers.grid.checker import ProofCheck
from lcmpc_explicit.controllers.guarded.checker import check_terminal
from lcmpc_explicit.controllers.guarded.law import NEW, GuardedController
from lcmpc_explicit.controllers.law import Status, blank_memory
from lcmpc_explicit.controllers.nominal.excess import excess_under_any_mode
from lcmpc_explicit.controllers.nominal.figures import CheckedRegulator, ProofFigures
from lcmpc_explicit.controllers.regulator.flash import regulator_bytes
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.store.format import PROVEN_KINDS

_ROUNDING = 1e-6  # relative; the checker's figures differ by less between two machines
_SAMPLING = 3.0  # over the root of the draws; two estimates of a share differ by less (4 sigma)
_HOLDS_STILL = (
    "This regulator's proof holds only if the conditions hold still through each sample, and a "
    "real supply or load does not wait for one; build the table again for a proof that lets them "
    "jump at any instant."
)


class RejectedProofError(NoSolutionError):
    """The checker's verdict on a false proof."""

    def __init__(self, check: ProofCheck) -> None:
        super().__init__(f"the proof is invalid at {check.message}; build the table again")
        self.check = check


@dataclass(frozen=True)
class Checked:
    """A controller, with what has just been worked out about it.

    Attributes
    ----------
    controller
        A regulator carries its own figures, and they are the fresh ones too.
    proof : ProofCheck or None
        The checker's result; None for a kind that stores no proof.
    figures : ProofFigures or None
        For the `PROVEN_KINDS`. What the build simulated or counted is left as it was stored.
    coverage : float or None
        The share of the feasible set that is CERTIFIED, or of the box that is SAFE; None for a
        controller that has no proof of any sort.
    excess : dict or None
    warnings : list of str
        About stored figures that differ, and about a proof that claims less than a new one would.
    """

    controller: Nominal | RegulatorController
    proof: ProofCheck | None
    figures: ProofFigures | None
    coverage: float | None
    excess: dict[str, float] | None
    warnings: list[str]


def check_controller(catalog: Catalog, kind: str, max_bytes: int | None = None) -> Checked:
    """Run the checker on a table's controller; raises a `RejectedProofError` if it objects."""
    if kind == "regulator":
        return _check_regulator(catalog, max_bytes)
    if kind != "nearest" and (fault := sources_of(catalog.store.design.problem).fault):
        raise RejectedProofError(ProofCheck(False, fault))
    controller = catalog.get(kind, max_bytes)
    if isinstance(controller, GuardedController) and controller.proven:
        _passed(check_terminal(controller.design, float(controller.guard.tube_limit[NEW])))
        excess = excess_under_any_mode(controller.design)
        return Checked(controller, None, None, _coverage(catalog, controller), excess, [])
    if kind not in PROVEN_KINDS:
        return Checked(controller, None, None, None, None, [])
    proof, stored = _passed(catalog.check(kind, max_bytes)), catalog.figures(kind, max_bytes)
    coverage = _coverage(catalog, controller)
    fresh: dict[str, Any] = {
        "max_steps": proof.max_steps,
        "distance": list(proof.distance or ()),
        "excess": proof.excess,
    }
    differing = _differing(stored, fresh)
    if not abs(stored.coverage - coverage) <= _SAMPLING / math.sqrt(len(catalog.starts[0])):
        differing.append("coverage")
    figures = replace(stored, coverage=coverage, **fresh)
    return Checked(controller, proof, figures, coverage, proof.excess, _correction(kind, differing))


def _check_regulator(catalog: Catalog, max_bytes: int | None) -> Checked:
    stored, proof = catalog.regulator(max_bytes), _passed(catalog.check("regulator", max_bytes))
    fresh: dict[str, Any] = {"coverage": stored.regulator.shield.coverage, "excess": proof.excess}
    flash = regulator_bytes(stored.design.problem, stored.regulator)
    figures = replace(stored.figures, bytes=flash, **fresh)
    controller = RegulatorController(stored.design, CheckedRegulator(stored.regulator, figures))
    warnings = _correction(controller.kind, _differing(stored.figures, fresh))
    if proof.jumps_within_samples is False:
        warnings.append(_HOLDS_STILL)
    return Checked(controller, proof, None, figures.coverage, proof.excess, warnings)


def _passed(check: ProofCheck) -> ProofCheck:
    if not check.valid:
        raise RejectedProofError(check)
    return check


def _coverage(catalog: Catalog, controller: Nominal) -> float:
    x, phase = catalog.starts
    status = controller.decide(x, phase, blank_memory(controller, len(x)))[1]
    return float((status == Status.CERTIFIED).mean())


def _differing(stored: object, fresh: dict[str, Any]) -> list[str]:
    return [name for name, value in fresh.items() if not _agree(getattr(stored, name), value)]


def _agree(stored: object, fresh: object) -> bool:
    """Whether two figures are the same but for rounding. Each may be a list or a mapping."""
    if isinstance(stored, dict) and isinstance(fresh, dict):
        return stored.keys() == fresh.keys() and all(_agree(stored[k], fresh[k]) for k in fresh)
    if isinstance(stored, list) and isinstance(fresh, list):
        return len(stored) == len(fresh) and all(map(_agree, stored, fresh))
    if isinstance(stored, int | float) and isinstance(fresh, int | float):
        return bool(np.isclose(stored, fresh, rtol=_ROUNDING, atol=1e-12))
    return stored == fresh


def _correction(kind: str, names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        f"What the table stores for {kind} differs from what has just been worked out, in: "
        f"{', '.join(names)}. The figures stated here are the new ones, but `lcmpc info` shows the "
        "stored ones; build the table again to correct them."
    ]
