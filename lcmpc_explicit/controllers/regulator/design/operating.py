"""The ranges, cut into operating regions, each with its plant and its steady state.

Everything here is per unit. A state is a share of the box, a condition is a share of its range,
and an output's error is a share of that output's scale.

With sensors, the state here is the step's estimate of it. That may be off by an amount that depends
on the conditions, as behind a capacitor's ESR. The models include that amount, so it does no harm.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.family import Plants, family_of
from lcmpc_explicit.controllers.regulator.sensing.channels import estimate_map, is_sensed
from lcmpc_explicit.controllers.regulator.sensing.scaling import design_scaling
from lcmpc_explicit.design.steady import find_steady, reference_sizes
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import usual_rows

#: A floor for divisors that may be exactly zero.
TINY = 1e-300
#: The number of regions for 0, 1, 2, ... ranges. Each region has its own table and gains, so
#: the flash and the time to tune grow with this.
_REGION_COUNTS = (1, 6, 16, 27, 16, 32)
#: The most that the fitted model may miss an output by, per unit, if there are set points. The
#: trim cannot see this error, so it would stay in the output.
_MAX_FIT_ERROR = 2e-3
#: A condition is replaced by its reciprocal only if that cuts the model's curvature to this share.
_RECIPROCAL_ADVANTAGE = 0.9


class SteadyStates(NamedTuple):
    """The averaged steady state at each node."""

    x: Floats  # (V, n), per unit
    duty: Floats  # (V, m): the share of the time that each mode is on


class OperatingPoints:
    """The V nodes at which the plant is modelled, which are the regions' corners and centres."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.family = family_of(problem)
        self.extent = problem.upper - problem.lower
        self.output_scale = reference_sizes(problem)
        self.is_set_point = np.array(
            [name in self.family.set_points for name in problem.ranges], bool
        )
        #: How the step estimates the state, unless its channels read the states themselves.
        self.scaling = design_scaling(problem) if is_sensed(problem) else None
        self.is_measured: Bools = np.zeros_like(self.is_set_point)
        if self.scaling:
            self.is_measured = np.count_nonzero(self.scaling.times[len(self.extent) :], axis=1) > 0
        self.reciprocal = self._choose_reciprocal()
        k = self.family.conditions
        #: The number of regions (k,) along each range.
        self.regions: Ints = np.full(k, round(_REGION_COUNTS[k] ** (1 / max(k, 1))))
        self.nodes, self.region_nodes = _place_nodes(self.regions)
        #: The node (c,) at the centre of each region.
        self.centres = self.region_nodes[:, -1]

    def physical_state(self, x: Floats) -> Floats:
        """Per-unit states (..., n) in the problem's own units."""
        return self.problem.lower + x * self.extent

    def describe(self, node: int) -> str:
        """The conditions at a node, in words."""
        return self.family.describe(self.values(self.nodes[node]))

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
        """The per-unit models (M, m, n + ny, 1 + n) of the plants ``points``, in each mode.

        Each maps (1, x) to the change of state in one sample, followed by the output errors.
        """
        plants = self.family.plants(points)
        if self.scaling:
            G, g = (part[:, None] for part in self._estimate_maps(points))
            A, C = G @ plants.A @ np.linalg.inv(G), plants.C @ np.linalg.inv(G)
            b = (G @ plants.b[..., None] + g - A @ g)[..., 0]
            plants = Plants(A, b, C, plants.d - (C @ g)[..., 0], plants.reference)
        lower = self.problem.lower
        slopes = np.concatenate([plants.A - np.eye(len(lower)), plants.C], axis=2)
        offsets = np.concatenate([plants.b, plants.d - plants.reference[:, None]], axis=2)
        offsets = offsets + slopes @ lower
        row_scale = np.append(self.extent, self.output_scale)[:, None]
        return np.concatenate([offsets[..., None], slopes * self.extent], axis=3) / row_scale

    def _estimate_maps(self, points: Floats) -> tuple[Floats, Floats]:
        """``G`` (M, n, n) and ``g`` (M, n, 1): in these plants the estimate of ``x`` is G x + g."""
        assert self.scaling is not None
        T, t = estimate_map(self.problem, self.scaling)
        rows = T @ usual_rows(self.problem, self.family.sensors_at(points))
        return rows[..., :-1], rows[..., -1:] + t[:, None]

    def fit(self, values: Floats, nodes: Ints | slice = slice(None)) -> Floats:
        """An affine fit (1 + k, ...) to the conditions of the ``values`` (V, ...) at some nodes."""
        regressors = np.column_stack([np.ones(len(values)), self.nodes[nodes]])
        fit = np.linalg.lstsq(regressors, values.reshape(len(values), -1))[0]
        return fit.reshape(-1, *values.shape[1:])

    @cached_property
    def node_points(self) -> Floats:
        """The point of the family at each node, with nominal parts."""
        return self.family.with_nominal_parts(self.values(self.nodes))

    @cached_property
    def node_models(self) -> Floats:
        """`models` at each node."""
        return self.models(self.node_points)

    @cached_property
    def fitted_model(self) -> Floats:
        """An affine fit (1 + k, m, n + ny, 1 + n) of `node_models` to the conditions."""
        models = self.node_models
        fit = self.fit(models)
        fitted = fit[0] + np.tensordot(self.nodes, fit[1:], 1)
        output_error = np.abs(fitted - models)[:, :, len(self.extent) :]
        if self.is_set_point.any() and output_error.sum(axis=3).max() > _MAX_FIT_ERROR:
            raise InputError(
                "[cycle] reference: it must be linear in its set points; give the range to the "
                "reference's own value"
            )
        return fit

    @cached_property
    def steady(self) -> SteadyStates:
        """The steady state at each node, with nominal parts."""
        plants = self.family.plants(self.node_points)
        found = [find_steady(self.problem, plants.take(node)) for node in range(len(self.nodes))]
        x = np.array([one.x for one in found])
        if self.scaling:
            G, g = self._estimate_maps(self.node_points)
            x = (G @ x[..., None] + g)[..., 0]
        x = np.clip((x - self.problem.lower) / self.extent, 0, 1)
        return SteadyStates(x, np.array([one.duty for one in found]))

    @cached_property
    def steady_response(self) -> Floats:
        """The change of state and the output errors (V, m, n + ny) at each node's steady state."""
        one_and_x = np.column_stack([np.ones(len(self.nodes)), self.steady.x])
        return np.einsum("vuri,vi->vur", self.node_models, one_and_x)

    def _choose_reciprocal(self) -> Bools:
        """Which conditions (k,) to measure by their reciprocal, to make the model more linear.

        A load resistance, for example, enters the equations as a conductance.
        """
        k = self.family.conditions
        keeps_sign = (self.family.lower * self.family.upper > 0)[:k]
        reciprocal = np.zeros(k, bool)
        for c in np.flatnonzero(keeps_sign & ~self.is_set_point & ~self.is_measured).tolist():
            direct = self._curvature(c, reciprocal=False)
            reciprocal[c] = self._curvature(c, reciprocal=True) < _RECIPROCAL_ADVANTAGE * direct
        return reciprocal

    def _curvature(self, c: int, reciprocal: bool) -> float:
        """The second difference of the model over the ends and the middle of range ``c``."""
        k = self.family.conditions
        shares = np.outer([0, 0.5, 1], np.ones(k))
        points = np.tile(self.family.nominal, (len(shares), 1))
        points[:, c] = self.values(shares, reciprocal & (np.arange(k) == c))[:, c]
        return np.abs(np.diff(self.models(points), 2, axis=0)).sum()


def _place_nodes(regions: Ints) -> tuple[Floats, Ints]:
    """The nodes (V, k), and the indices (c, 2**k + 1) of each region's corners and its centre."""
    k = len(regions)
    if not k:
        return np.zeros((1, 0)), np.zeros((1, 2), int)
    index = np.array(list(np.ndindex(*regions)))
    offsets = np.array([*itertools.product((0, 1), repeat=k), [0.5] * k])
    points = ((index[:, None] + offsets) / regions).reshape(-1, k)
    nodes, node_of = np.unique(points, axis=0, return_inverse=True)
    return nodes, node_of.reshape(len(index), -1)
