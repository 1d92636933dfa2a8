"""Where one plant can rest on average: the state, and the share of the time in each mode."""

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import Plants, family_of
from lcmpc_explicit.problem import Problem, patterns_of
from lcmpc_explicit.problem.views import constraints

REACHED = 1e-3  # of the reference: a steady error below this is none
_ATTEMPTS = 4  # starting points of the search; all but the first are random
_BALANCE_WEIGHT = 1e3  # of being at rest, and of duties that sum to 1, against an output's error

# An output's error is measured against its reference. These limit that, in units of its range.
_ZERO_REFERENCE = 1e-6  # a smaller reference is taken for 0
_SIZE_AT_ZERO = 1 / 4  # which is then used instead
_LEAST_SIZE = 1 / 32
_MOST_SIZE = 5

# These choose among several steady states that all give the reference.
_CLEARANCE = 2.0  # it should keep this many samples' movement from each constraint
_MARGIN = 0.02  # and this share of the constraint's range besides
_CLEARANCE_WEIGHT = 300
_MIXING = 0.03  # the weight of using every mode, so that a regulator can lower each one's duty
_DUTY_OFFSET = 1e-3  # keeps the logarithm of a duty finite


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
    limited = np.clip(size, _LEAST_SIZE * span, _MOST_SIZE * span)
    return np.where(size > _ZERO_REFERENCE * span, limited, _SIZE_AT_ZERO * span)


def reference_sizes(problem: Problem) -> Floats:
    """`output_sizes` over the corners of the ranges."""
    family = family_of(problem)
    return output_sizes(problem, family.plants(family.with_nominal_parts(family.corners())))


class _Averaged:
    """The equations of an averaged steady state, as residuals for least squares.

    The unknowns are the state, as a share of the box, and then the duty of each mode.
    """

    def __init__(self, problem: Problem, plant: Plants) -> None:
        self.n = len(problem.lower)
        extent = problem.upper - problem.lower
        lower = problem.lower
        self.size = output_sizes(problem, plant.take(None))
        change = plant.A - np.eye(self.n)
        self._problem, self._plant = problem, plant
        slopes = np.concatenate([change * extent, plant.C * extent / self.size[:, None]], axis=1)
        offsets = np.hstack(
            [change @ lower + plant.b, (plant.C @ lower + plant.d - plant.reference) / self.size]
        )
        # Each state's change is divided by the most that it can be anywhere in the box.
        most = np.abs(slopes).sum(axis=2) / 2 + np.abs(slopes.sum(axis=2) / 2 + offsets)
        unit = np.maximum(most.max(axis=0)[: self.n], 1e-300) / _BALANCE_WEIGHT
        unit = np.append(unit, np.ones(len(self.size)))
        self._slopes = slopes / unit[:, None]
        self._offsets = offsets / unit
        self._rest = np.clip(-lower / extent, 0, 1)

    def state(self, unknowns: Floats) -> Floats:
        lower, upper = self._problem.lower, self._problem.upper
        return lower + unknowns[: self.n] * (upper - lower)

    def residuals(self, unknowns: Floats) -> Floats:
        duty = unknowns[self.n :]
        mean = duty @ (self._slopes @ unknowns[: self.n] + self._offsets)
        return np.append(mean, _BALANCE_WEIGHT * (duty.sum() - 1))

    def jacobian(self, unknowns: Floats) -> Floats:
        by_state = np.tensordot(unknowns[self.n :], self._slopes, 1)
        by_duty = (self._slopes @ unknowns[: self.n] + self._offsets).T
        of_sum = [np.zeros(self.n), np.full(len(self._slopes), _BALANCE_WEIGHT)]
        return np.block([[by_state, by_duty], of_sum])

    def misses_alone(self) -> Floats:
        """How far (m,) each mode alone is from rest, at the reference and near the box."""
        weight = np.where(np.arange(self._slopes.shape[1]) < self.n, _BALANCE_WEIGHT**-2, 1)
        slopes, offsets = self._slopes * weight[:, None], self._offsets * weight
        away = -np.linalg.pinv(slopes) @ (offsets + slopes.sum(axis=2) / 2)[..., None]
        x = np.clip(away, -1, 1) + 1 / 2
        return np.linalg.norm((slopes @ x)[..., 0] + offsets, axis=1)

    def preference(self, unknowns: Floats) -> float:
        """A cost that favours small states, room from the constraints, and use of every mode."""
        x = self.state(unknowns)
        duty = unknowns[self.n :] + _DUTY_OFFSET
        allowed = constraints(self._problem)
        towards = np.maximum(((self._plant.A @ x + self._plant.b - x) @ allowed.H.T).max(axis=0), 0)
        span = np.abs(allowed.H) @ (self._problem.upper - self._problem.lower)
        room = allowed.h - allowed.H @ x
        lack = np.maximum(_CLEARANCE * towards + _MARGIN * span - room, 0) / span
        away = unknowns[: self.n] - self._rest
        return float(
            away @ away + _MIXING * duty @ np.log(np.abs(duty)) + _CLEARANCE_WEIGHT * lack @ lack
        )


def find_steady(problem: Problem, plant: Plants) -> Steady:
    """The steady state of one plant at its reference, within the constraints if it can be.

    With a timer, it lies between two neighbouring patterns, and is that of continuous conduction.
    """
    if (patterns := patterns_of(problem)) is None:
        return _mix(problem, plant)
    line = patterns.main_line
    steady = _between_patterns(problem, plant, line, _Averaged(problem, plant).misses_alone()[line])
    if steady.reached:
        return steady
    # That search looks only near the box, and the best state may lie far beyond it.
    A, b, C, d = (part[line] for part in (plant.A, plant.b, plant.C, plant.d))
    x = np.linalg.pinv(np.eye(len(problem.lower)) - A) @ b[..., None]
    misses = np.abs((C @ x)[..., 0] + d - plant.reference).max(axis=1)
    found = steady, _between_patterns(problem, plant, line, misses)
    return min(found, key=lambda one: (not one.reached, np.abs(one.error).max()))


def _between_patterns(problem: Problem, plant: Plants, line: Ints, misses: Floats) -> Steady:
    """The best mixture of the pattern that ``misses`` least with one of its neighbours."""
    nearest = int(misses.argmin())
    pairs = [
        line[first : first + 2] for first in (nearest - 1, nearest) if 0 <= first < len(line) - 1
    ]
    found = []
    for pair in pairs:
        own = Plants(plant.A[pair], plant.b[pair], plant.C[pair], plant.d[pair], plant.reference)
        steady = _mix(problem, own, attempts=1)
        found.append(steady._replace(duty=steady.duty @ np.eye(len(plant.A))[pair]))
    return min(found, key=lambda steady: np.abs(steady.error).max())


def nominal_state(problem: Problem) -> Floats:
    """The steady state (n,) of the nominal plant."""
    family = family_of(problem)
    return find_steady(problem, family.plants(family.nominal[None]).take(0)).x


def _mix(problem: Problem, plant: Plants, attempts: int = _ATTEMPTS) -> Steady:
    """The steady state that any mixture of the plant's modes can give."""
    from scipy.optimize import least_squares, minimize

    model = _Averaged(problem, plant)
    m = len(plant.A)
    rng = np.random.default_rng(0)
    n = model.n
    low = np.r_[[-np.inf] * n, [0] * m]
    high = np.r_[[np.inf] * n, [1] * m]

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

    found, start = [], np.r_[[0.5] * n, [1 / m] * m]
    for attempt in range(attempts):
        if attempt:
            start = np.r_[rng.random(n), rng.dirichlet(np.ones(m))]
        found.append(best := balance(start))
        if misses(best) <= REACHED and m - 1 > len(model.size):  # more free duties than outputs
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
