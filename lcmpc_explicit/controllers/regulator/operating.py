"""The ranges, cut into operating regions, each with its plant and its steady state.

Here a state is a share of the box, a condition a share of its range, and an error a share of its
output's size.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.family import Plants, family_of
from lcmpc_explicit.design.steady import find_steady, reference_sizes
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem

_MOST_REGIONS = (1, 6, 16, 27, 16, 32)  # by the number of ranges


class Operating:
    """``nodes`` (V, k) are the regions' corners and centres; ``around[region]`` lists its own."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.family = problem, family_of(problem)
        family, self.extent = self.family, problem.upper - problem.lower
        k = family.conditions
        self.is_set_point = np.array([name in family.set_points for name in problem.ranges], bool)
        self.size = reference_sizes(problem)
        self.reciprocal = self._choose_reciprocal()
        self.regions: Ints = np.full(k, round(_MOST_REGIONS[k] ** (1 / max(k, 1))))
        index = np.array(list(np.ndindex(*self.regions)))
        offsets = np.array([*itertools.product((0, 1), repeat=k), [0.5] * k])
        points = ((index[:, None] + offsets) / self.regions).reshape(len(index) * len(offsets), k)
        self.nodes: Floats
        self.nodes, around = (
            np.unique(points, axis=0, return_inverse=True) if k else (points[:1], np.zeros(2, int))
        )
        self.around = around.reshape(len(index), -1)

    def values(self, shares: Floats, reciprocal: Bools | None = None) -> Floats:
        """The conditions (..., k) at these shares of their ranges."""
        power = np.where(self.reciprocal if reciprocal is None else reciprocal, -1.0, 1.0)
        least, most = (end[: len(power)] for end in (self.family.lower, self.family.upper))
        return np.clip((least**power + shares * (most**power - least**power)) ** power, least, most)

    def shares(self, values: Floats) -> Floats:
        """The inverse of `values`."""
        power = np.where(self.reciprocal, -1.0, 1.0)
        least, most = (end[: len(power)] ** power for end in (self.family.lower, self.family.upper))
        return (values**power - least) / (most - least)

    def models(self, points: Floats) -> Floats:
        """The maps (M, m, n + ny, 1 + n) from 1 and the state to its change and the errors."""
        plants, lower = self.family.plants(points), self.problem.lower
        slopes = np.concatenate([plants.A - np.eye(len(lower)), plants.C], axis=2)
        offsets = (
            np.concatenate([plants.b, plants.d - plants.reference[:, None]], axis=2)
            + slopes @ lower
        )
        return (
            np.concatenate([offsets[..., None], slopes * self.extent], axis=3)
            / np.append(self.extent, self.size)[:, None]
        )

    @cached_property
    def node_models(self) -> Floats:
        """`models` at each node, with nominal parts."""
        return self.models(self.family.with_nominal_parts(self.values(self.nodes)))

    @cached_property
    def fitted_model(self) -> Floats:
        """Those models as a constant and a slope for each condition: (1 + k, m, n + ny, 1 + n)."""
        basis, models = np.column_stack([np.ones(len(self.nodes)), self.nodes]), self.node_models
        fit = np.linalg.lstsq(basis, models.reshape(len(basis), -1))[0].reshape(
            -1, *models.shape[1:]
        )
        miss = np.abs(np.tensordot(basis, fit, 1) - models)[:, :, len(self.extent) :]
        if self.is_set_point.any() and miss.sum(axis=3).max() > 2e-3:
            raise InputError(
                "[cycle] reference: it must be linear in its set points; give the range to the "
                "reference's own value"
            )
        return fit

    @cached_property
    def steady(self) -> tuple[Floats, Floats]:
        """The steady state (V, n) and the duties (V, m) at each node."""
        plants: Plants = self.family.plants(self.family.with_nominal_parts(self.values(self.nodes)))
        found = [find_steady(self.problem, plants.take(node)) for node in range(len(self.nodes))]
        x = np.clip((np.array([one.x for one in found]) - self.problem.lower) / self.extent, 0, 1)
        return x, np.array([one.duty for one in found])

    def _choose_reciprocal(self) -> Bools:
        """A resistance acts through its conductance: take whichever the plant is more linear in."""
        family, k = self.family, self.family.conditions
        reciprocal = np.zeros(k, bool)
        for c in np.flatnonzero((family.lower * family.upper > 0)[:k] & ~self.is_set_point):
            bends = []
            for option in (False, True):
                points = np.tile(family.nominal, (3, 1))
                points[:, c] = self.values(
                    np.outer([0, 0.5, 1], np.ones(k)), option & (np.arange(k) == c)
                )[:, c]
                bends.append(np.abs(np.diff(self.models(points), 2, axis=0)).sum())
            reciprocal[c] = bends[1] < 0.9 * bends[0]
        return reciprocal
