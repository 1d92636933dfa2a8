"""Decide whether the chunks of an interrupted build answer the question now asked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Bools
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.store.format import VERSION, digest
from lcmpc_explicit.store.reader import read_attributes

# Processors round differently: in the last digits of a sampled plant, and more in what follows.
_PLANT_ROUNDING, _DESIGN_ROUNDING = 1e-11, 1e-7


def job_digest(design: Design, adaptive: bool, cells: tuple[int, ...] | None) -> str:
    """Chunks are kept only if they answer the same numbers, whatever the file's comments."""
    numbers = design.to_dict() | {"problem": design.problem.fingerprint}
    return digest(numbers | {"version": VERSION, "adaptive": adaptive, "cells": cells})


@dataclass(frozen=True)
class Unfinished:
    """What an interrupted build was computing."""

    design: Design
    cells: tuple[int, ...]
    adaptive: bool
    refined: bool  # the cells were chosen by trial

    def difference(
        self, design: Design, cells: tuple[int, ...] | None, adaptive: bool
    ) -> str | None:
        """Why its chunks are of no use, or None. Without ``cells``, any from trials will do."""
        ours, theirs = (one.problem.to_dict() | {"file": None} for one in (design, self.design))
        if not _alike(ours, theirs, _PLANT_ROUNDING):
            return "another problem"
        if not _same_ingredients(design, self.design):
            return "another cycle or other terminal ingredients"
        if not (self.cells == cells if cells else self.refined):
            return "other cells"
        return None if adaptive == self.adaptive else "another choice of --adaptive"

    def adopt(self, design: Design) -> Design:
        """The numbers that the chunks were solved for, with the text of ``design``'s file."""
        data = self.design.to_dict()
        data["problem"]["file"] = design.problem.to_dict()["file"]
        return Design.from_dict(data)


def find_unfinished(location: str) -> Unfinished | None:
    """The interrupted build at ``location``, if there is one that can be understood."""
    found = read_attributes(location) or {}
    try:
        design = Design.from_dict(found["design"] | {"problem": found["problem"]})
        cells, adaptive = tuple(found["cells"]), found["adaptive"]
        return Unfinished(design, cells, adaptive, found.get("refined", False))
    except (KeyError, TypeError, InputError):
        return None


def _alike(ours: Any, theirs: Any, tolerance: float) -> bool:
    """Whether two pieces of JSON are equal but for the rounding of their numbers."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(
            _alike(ours[k], theirs[k], tolerance) for k in ours
        )
    a, b = np.asarray(ours), np.asarray(theirs)
    if a.dtype.kind != "f" or b.dtype.kind != "f" or a.shape != b.shape:
        return bool(ours == theirs)
    return bool(np.allclose(a, b, tolerance, 1e-3 * tolerance * np.abs(a).max(initial=0)))


def _same_ingredients(ours: Design, theirs: Design) -> bool:
    """Rounding can add or drop a facet, so tubes are compared by the points that they hold."""
    if ours.why_no_cycle or theirs.why_no_cycle:
        return False
    problem, rng = ours.problem, np.random.default_rng(0)
    offsets = rng.uniform(-1, 1, (100, len(problem.lower))) * (problem.upper - problem.lower)
    offsets *= rng.random((100, 1)) ** 2

    def held(design: Design, j: int) -> Bools:
        return design.tube[j].contains(ours.cycle.states[j] + offsets)

    return (
        np.array_equal(ours.cycle.modes, theirs.cycle.modes)
        and _alike(ours.P, theirs.P, _DESIGN_ROUNDING)
        and all(np.array_equal(held(ours, j), held(theirs, j)) for j in range(problem.period))
    )
