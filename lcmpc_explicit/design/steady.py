"""Where one plant can rest on average: the state, and the share of the time in each mode."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.family import Plants, family_of
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import constraints

REACHED = 1e-3  # of the reference: a steady error below this is none
_CLEARANCE = 2.0  # steps that a steady state keeps from the constraints, if it has the choice
_MIXING = 0.03  # the weight of using every mode, so that each has a share to give up


class Steady(NamedTuple):
    """A steady state of the averaged plant. If the reference is out of reach, the nearest."""

    x: Floats  # (n,)
    duty: Floats  # (m,), sums to 1
    error: Floats  # (ny,), output less reference
    reached: bool


def output_sizes(problem: Problem, plants: Plants) -> Floats:
    """What each output's error (ny,) is measured against: its reference, or part of its range."""
    span = np.abs(plants.C).max(axis=(0, 1)) @ (problem.upper - problem.lower)
    span = span + np.ptp(plants.d, axis=(0, 1)) + 1e-300
    size = np.abs(plants.reference).max(axis=0)
    return np.where(size > 1e-6 * span, np.clip(size, span / 32, 5 * span), span / 4)


def reference_sizes(problem: Problem) -> Floats:
    """`output_sizes` over the corners of the ranges."""
    family = family_of(problem)
    return output_sizes(problem, family.plants(family.with_nominal_parts(family.corners())))


class _Averaged:
    """The unknowns are the state, as a share of the box, and then the duties."""

    def __init__(self, problem: Problem, plant: Plants) -> None:
        self.n, extent, lower = len(problem.lower), problem.upper - problem.lower, problem.lower
        self.size, change = output_sizes(problem, plant.take(None)), plant.A - np.eye(self.n)
        self._problem, self._plant = problem, plant
        slopes = np.concatenate([change * extent, plant.C * extent / self.size[:, None]], axis=1)
        offsets = np.hstack(
            [change @ lower + plant.b, (plant.C @ lower + plant.d - plant.reference) / self.size]
        )
        # A state's change is measured in the most that it can be, and outweighs an output's error.
        unit = (np.abs(slopes).sum(axis=2) / 2 + np.abs(slopes.sum(axis=2) / 2 + offsets)).max(
            axis=0
        )
        unit = np.append(np.maximum(unit[: self.n], 1e-300) / 1e3, np.ones(len(self.size)))
        self._slopes, self._offsets = slopes / unit[:, None], offsets / unit
        self._rest = np.clip(-lower / extent, 0, 1)

    def state(self, unknowns: Floats) -> Floats:
        return self._problem.lower + unknowns[: self.n] * (
            self._problem.upper - self._problem.lower
        )

    def residuals(self, unknowns: Floats) -> Floats:
        duty = unknowns[self.n :]
        return np.append(
            duty @ (self._slopes @ unknowns[: self.n] + self._offsets), 1e3 * (duty.sum() - 1)
        )

    def jacobian(self, unknowns: Floats) -> Floats:
        by_state = np.tensordot(unknowns[self.n :], self._slopes, 1)
        by_duty = (self._slopes @ unknowns[: self.n] + self._offsets).T
        return np.block([[by_state, by_duty], [np.zeros(self.n), np.full(len(self._slopes), 1e3)]])

    def preference(self, unknowns: Floats) -> float:
        """Least for small currents, with room from the constraints and every mode in use."""
        x, duty, allowed = (
            self.state(unknowns),
            unknowns[self.n :] + 1e-3,
            constraints(self._problem),
        )
        towards = np.maximum(((self._plant.A @ x + self._plant.b - x) @ allowed.H.T).max(axis=0), 0)
        span = np.abs(allowed.H) @ (self._problem.upper - self._problem.lower)
        lack = (
            np.maximum(_CLEARANCE * towards + 0.02 * span - (allowed.h - allowed.H @ x), 0) / span
        )
        away = unknowns[: self.n] - self._rest
        return float(away @ away + _MIXING * duty @ np.log(np.abs(duty)) + 300 * lack @ lack)


def find_steady(problem: Problem, plant: Plants) -> Steady:
    """The steady state of one plant at its reference, within the constraints if it can be."""
    from scipy.optimize import least_squares, minimize

    model, m, rng = _Averaged(problem, plant), len(plant.A), np.random.default_rng(0)
    n = model.n
    low, high = np.r_[[-np.inf] * n, [0] * m], np.r_[[np.inf] * n, [1] * m]

    def balance(start: Floats) -> Floats:
        return least_squares(
            model.residuals,
            np.clip(start, low, high),
            model.jacobian,
            (low, high),
            x_scale="jac",
            max_nfev=300,
            xtol=1e-12,
            ftol=1e-10,
            gtol=1e-14,
        ).x

    def misses(unknowns: Floats) -> float:
        return max(float(np.abs(model.residuals(unknowns)).max()), REACHED)

    found = []
    for attempt in range(4):
        start = (
            np.r_[rng.random(n), rng.dirichlet(np.ones(m))]
            if attempt
            else np.r_[[0.5] * n, [1 / m] * m]
        )
        found.append(best := balance(start))
        if misses(best) <= REACHED and m - 1 > len(model.size):  # then there is a choice
            rule = {"type": "eq", "fun": model.residuals, "jac": model.jacobian}
            chosen = minimize(
                model.preference,
                best,
                method="SLSQP",
                bounds=np.c_[low, high],
                constraints=rule,
                tol=1e-10,
            )
            found.append(balance(np.nan_to_num(chosen.x)))
        best = min(found, key=lambda one: (misses(one), model.preference(one)))
        if misses(best) <= REACHED and constraints(problem).contains(model.state(best)):
            break
    error = model.residuals(best)[n:-1] * model.size
    return Steady(model.state(best), best[n:] / best[n:].sum(), error, misses(best) <= REACHED)
