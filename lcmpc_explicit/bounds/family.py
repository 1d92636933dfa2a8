"""All the plants that a problem's ranges and tolerances allow, from the equations of its file."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.affine import Affine
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.interval import Interval
from lcmpc_explicit.problem.conduction import excess_of
from lcmpc_explicit.problem.file.equations import declared, read_plant
from lcmpc_explicit.problem.file.expression import CONSTANTS, FUNCTIONS, Scope
from lcmpc_explicit.problem.file.ranges import varying_in
from lcmpc_explicit.problem.file.syntax import parse
from lcmpc_explicit.problem.file.text import parse_toml
from lcmpc_explicit.problem.flow import Flow
from lcmpc_explicit.problem.problem import Problem, changes_of, patterns_of, text_of
from lcmpc_explicit.problem.timer import Patterns
from lcmpc_explicit.problem.views import can_stop, unidirectional_states

# An expression, as its coefficient of each state and of "" for the constant. A coefficient is a
# number, an array with an entry for each plant, an Affine or an Interval.
_Terms = dict[str, Any]
_MOST_CORNERS = 16  # the most corners of the tolerances to try; each part doubles their number
_SAME_VALUE = 1e-12  # two values of a parameter that differ by less than this share are the same


class Plants(NamedTuple):
    """M sampled plants: ``x+ = A[mode] x + b[mode]`` and ``y = C[mode] x + d[mode]``.

    With a timer, ``y`` is the outputs' mean over the sample, and no current ever stops.
    """

    A: Floats  # (M, m, n, n)
    b: Floats  # (M, m, n)
    C: Floats  # (M, m, ny, n)
    d: Floats  # (M, m, ny)
    reference: Floats  # (M, ny)

    def take(self, index: Any) -> Plants:
        """Some of the plants; or one, without the first axis."""
        return Plants(*(part[index] for part in self))


class Family:
    """The plants of one problem.

    A point names one of them by k numbers: a value for each range, and then a factor for each
    tolerance. The values of the ranges are its conditions.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._document: dict[str, Any] = {"parameters": {}} | parse_toml(text_of(problem))
        self.names = (*problem.ranges, *problem.tolerances)
        self.conditions = len(problem.ranges)
        ends = [*problem.ranges.values(), *((1 - t, 1 + t) for t in problem.tolerances.values())]
        self.lower: Floats = np.reshape(ends, (-1, 2))[:, 0]
        self.upper: Floats = np.reshape(ends, (-1, 2))[:, 1]
        nominal = [problem.parameters[name] if name in problem.ranges else 1 for name in self.names]
        self.nominal = np.clip(nominal, self.lower, self.upper)
        self.continuous = self._document["plant"].get("time", "continuous") == "continuous"
        self._require_fixed_settings()

    def _require_fixed_settings(self) -> None:
        """The proof has one sample time, one set of limits and one ADC, so none may vary."""
        overridden, replaced = changes_of(self.problem)
        fixed = {*overridden, *self.problem.ranges}  # these do not follow their own expressions
        definitions = {k: v for k, v in self._document["parameters"].items() if k not in fixed}
        settings = {"[plant] sample_time": self._document["plant"]["sample_time"]}
        for section in ("constraints", "hardware", "adc", "timer"):
            for key, written in self._document.get(section, {}).items():
                # A setting that was replaced after loading no longer follows the file's text.
                if {"constraints": key, "adc": "hardware"}.get(section, section) not in replaced:
                    settings[f"[{section}] {key}"] = written
        for where, written in settings.items():
            if used := varying_in(written, definitions, self.names):
                raise InputError(
                    f"{where} depends on {used[0]}, which has a range or a tolerance; write its "
                    "worst case as a fixed number, and a sensor's tolerance as a measurement_error"
                )

    @cached_property
    def set_points(self) -> tuple[str, ...]:
        """The ranges that the reference depends on."""
        references = self.reference(self.ends())
        moves = (references[::2] != references[1::2]).any(axis=1)
        return tuple(itertools.compress(self.names, moves))

    def ends(self) -> Floats:
        """The points (2 k, k) with one entry at its least or its most, and the others nominal."""
        own = np.eye(len(self.names), dtype=bool)[:, None]
        return np.where(own, [self.lower, self.upper], self.nominal).reshape(2 * len(own), len(own))

    def with_parts(self, conditions: Floats, most: int = _MOST_CORNERS) -> Floats:
        """These conditions (M, ranges) with each of T corners of the tolerances: shape (M, T, k).

        If there are over ``most`` corners, the two extremes and a seeded choice stand for them.
        """
        corners = itertools.product((False, True), repeat=len(self.problem.tolerances))
        high = np.array(list(corners), bool)
        if len(high) > most:
            shuffled = np.random.default_rng(0).permutation(high[1:-1])
            high = np.vstack([high[[0, -1]], shuffled])[:most]
        parts = np.where(high, self.upper[self.conditions :], self.lower[self.conditions :])
        points = np.empty((len(conditions), len(parts), len(self.names)))
        points[..., : self.conditions] = conditions[:, None]
        points[..., self.conditions :] = parts
        return points

    def with_nominal_parts(self, conditions: Floats) -> Floats:
        """The points (M, k) of these conditions (M, ranges)."""
        return np.hstack([conditions, np.ones((len(conditions), len(self.problem.tolerances)))])

    def corners(self) -> Floats:
        """The corners (2^ranges, ranges) of the ranges."""
        return np.array(list(itertools.product(*self.problem.ranges.values())))

    def describe(self, point: Floats) -> str:
        """A point, or just its conditions, in words."""
        parts = [
            f"{name} = {value:.4g}"
            if name in self.problem.ranges
            else f"{name} {100 * (value - 1):+.3g} %"
            for name, value in zip(self.names, point, strict=False)
            if name in self.problem.ranges or value != 1
        ]
        return ", ".join(parts) or "nominal parts"

    def parameters(self, point: Sequence[Any]) -> dict[str, Any]:
        """The value of every parameter; those that use others follow them."""
        problem = self.problem
        given = dict(zip(self.names, point, strict=True))
        values: dict[str, Any] = {}
        for name, written in self._document["parameters"].items():
            if name in problem.ranges:
                values[name] = given[name]
                continue
            is_overridden = name in changes_of(problem)[0]
            value = _constant(problem.parameters[name] if is_overridden else written, values)
            values[name] = value * given[name] if name in given else value
        return values

    def parameters_outside(self, other: Problem) -> list[str]:
        """The parameters whose values in ``other`` no plant of the family has.

        ``other`` must be this problem with some parameters changed.
        """
        point = self.nominal.copy()
        found = []
        for name, value in other.parameters.items():
            if name in self.names:
                k = self.names.index(name)
                if k < self.conditions:
                    point[k] = value
                else:  # a tolerance is a factor, which is taken as 1 if either value is 0
                    point[k] = value / (self.parameters(list(point))[name] or np.inf) or 1
                point[k] = np.clip(point[k], self.lower[k], self.upper[k])
            if not np.isclose(value, self.parameters(list(point))[name], rtol=_SAME_VALUE, atol=0):
                found.append(name)
        return found

    def rows(self, point: Sequence[Any]) -> list[list[list[Any]]]:
        """For each position, the rows ``[A b]`` as the file gives them, and then ``[C d]``."""
        plant = self._document["plant"]
        states = self.problem.plant.states
        found = []
        for mode, known in self._modes(point):
            equations = plant.get("derivatives" if self.continuous else "next")
            written = [] if "modes" in plant else [equations[x] for x in states]
            rows = [_row(text, known, states) for text in (*written, *declared(plant, "outputs"))]
            if "modes" in plant:
                A = np.array(mode["A"], object).reshape(len(states), -1)
                given = np.column_stack([A, np.array(_as_list(mode["b"]), object)])
                # The rows [A b] go in front of the outputs' rows.
                rows[:0] = [[_constant(entry, known) for entry in row] for row in given]
            found.append(rows)
        return found

    def conduction(self, point: Sequence[Any]) -> list[list[list[Any]]]:
        """For each position, the coefficients of the diodes' conditions, as in `diode_conditions`.

        With a timer these are only the rows of ``[conduction]``, as the shield covers a stop.
        """
        problem = self.problem
        found = self._coefficients(point, [*map(excess_of, problem.conduction.values())])
        if problem.unidirectional and not problem.timer:
            for own, rates, stops in zip(found, self.rows(point), can_stop(problem), strict=True):
                for i, can in zip(unidirectional_states(problem), stops, strict=True):
                    row = [0.0 if can else rate * -problem.plant.sample_time for rate in rates[i]]
                    own.append([*row[:i], -float(can), *row[i + 1 :]])
        return found

    def sensors(self, point: Sequence[Any]) -> list[list[list[Any]]]:
        """For each position, the coefficients of the readings, as in `sensors_of`."""
        problem = self.problem
        return self._coefficients(point, [*problem.sensors.values()] or problem.plant.states)

    def _coefficients(self, point: Sequence[Any], texts: Sequence[str]) -> list[list[list[Any]]]:
        states = self.problem.plant.states
        return [[_row(text, known, states) for text in texts] for _, known in self._modes(point)]

    def conduction_at(self, points: Floats) -> Floats:
        """The rows of `conduction` at these points (M, k), with shape (M, P, rows, n + 1)."""
        return self._at(points, self.conduction)

    def sensors_at(self, points: Floats) -> Floats:
        """The same for `sensors`."""
        return self._at(points, self.sensors)

    def rows_at(self, points: Floats) -> Floats:
        """The same for `rows`."""
        return self._at(points, self.rows)

    def _at(self, points: Floats, rows_of: Callable[[Sequence[Any]], list[Any]]) -> Floats:
        with np.errstate(all="ignore"):
            positions = rows_of(list(points.T))
        entries = [entry for rows in positions for row in rows for entry in row]
        found = _stack(entries, len(points)) if entries else np.empty((len(points), 0))
        self._require_finite(points, found)
        shape = len(positions), len(positions[0]), len(self.problem.lower) + 1
        return found.reshape(len(points), *shape)

    def _require_finite(self, points: Floats, values: Floats) -> None:
        if not (finite := np.isfinite(values).all(axis=1)).all():
            where = self.describe(points[finite.argmin()])
            raise InputError(f"[ranges]: the equations have no value at {where}; narrow the range")

    def _modes(self, point: Sequence[Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Each position as the file gives it, and the values of the parameters and its inputs."""
        plant = self._document["plant"]
        values = self.parameters(point)
        for mode in plant.get("modes") or _as_list(plant["control_set"]):
            written = _as_list(mode["u"] if "modes" in plant else mode)
            inputs = [_constant(u, values) for u in written]
            yield mode, values | dict(zip(self.problem.plant.inputs, inputs, strict=True))

    def plants(self, points: Floats, share: float = 1.0) -> Plants:
        """The plants at these points (M, k). Without a timer, ``share`` shortens the sample."""
        n = len(self.problem.lower)
        moves = rows = self.rows_at(points)
        if patterns := patterns_of(self.problem):
            moves = rows = self._sample_patterns(rows, patterns)
        elif self.continuous:
            moves = self._sample(rows[:, :, :n], share)
        return Plants(
            moves[:, :, :n, :n],
            moves[:, :, :n, n],
            rows[:, :, n:, :n],
            rows[:, :, n:, n],
            self.reference(points),
        )

    def _sample(self, rates: Floats, share: float) -> Floats:
        """The exponentials of the rows ``[A b]`` over this share of a sample.

        The states are scaled by their ranges meanwhile, so that their units cost no accuracy.
        """
        from scipy.linalg import expm

        problem = self.problem
        scale = np.append(problem.upper - problem.lower, 1)
        square = np.concatenate([rates, np.zeros_like(rates[:, :, :1])], axis=2)
        scaled = expm(square * share * problem.plant.sample_time * scale / scale[:, None])
        return scaled * scale[:, None] / scale

    def _sample_patterns(self, rows: Floats, patterns: Patterns) -> Floats:
        """Each pattern's rows (M, m, n + ny, n + 1) of the next state and of the mean outputs.

        The outputs' integrals are carried as further states. Every stretch of a pattern is a whole
        number of the counter's ticks, so one exponential for each position and its powers will do.
        """
        from scipy.linalg import expm

        problem = self.problem
        n, size = len(problem.lower), rows.shape[2] + 1
        ticks = 2 * patterns.timer.levels
        extent = np.append(problem.upper - problem.lower, 1)
        # The order is the states, then the integrals, and then the constant 1.
        given = np.r_[:n, size - 1]
        scale = np.append(extent[:n], (np.abs(rows[:, :, n:]) @ extent).max(axis=(0, 1)) + 1e-300)
        per_tick = np.where(np.arange(size - 1) < n, problem.plant.sample_time, 1) / ticks
        square = np.zeros((*rows.shape[:2], size, size))
        square[..., :-1, given] = rows * extent * (per_tick / scale)[:, None]
        tick = expm(square)
        powers = [np.broadcast_to(np.eye(size), tick.shape)]
        for _ in range(ticks):
            powers.append(tick @ powers[-1])
        table = np.stack(powers, axis=2)
        edges, position = patterns.segments
        total = np.eye(size)
        for own, length in zip(position.T, np.diff(edges).T, strict=True):
            total = table[:, own, np.round(length * ticks).astype(int)] @ total
        return total[..., :-1, given] * scale[:, None] / extent

    def reread(self, point: Floats, share: float = 1.0) -> tuple[Floats, Floats]:
        """Each position's ``A`` and ``b`` over this share of a sample, by the ordinary reader."""
        plant = self._reread(point, share)
        return plant["A"], plant["b"][0]

    def reread_flow(self, point: Floats) -> Flow:
        """The same plant between its samples."""
        return self._reread(point, 1)["_flow"]

    def _reread(self, point: Floats, share: float) -> dict[str, Any]:
        values = {name: float(value) for name, value in self.parameters(list(point)).items()}
        time = {"sample_time": float(share * self.problem.plant.sample_time)}
        return read_plant(self._document["plant"] | time, Scope(values), 1)

    def reread_jump(self, before: Floats, after: Floats, instant: float) -> tuple[Floats, Floats]:
        """The same for a sample in which the plant jumps, after the share ``instant`` of it."""
        A, b = self.reread(before, instant)
        later_A, later_b = self.reread(after, 1 - instant)
        return later_A @ A, np.einsum("uij,uj->ui", later_A, b) + later_b

    def reference(self, points: Floats) -> Floats:
        """The reference at each point. It uses nominal parts, as the controller knows no others."""
        if "reference" in changes_of(self.problem)[1]:
            return self.problem.reference.repeat(len(points), axis=0)
        written = np.array(self._document["cycle"]["reference"], object).ravel()
        written = written[: self.problem.reference.size]
        with np.errstate(all="ignore"):
            values = self.parameters(list(self.with_nominal_parts(points[:, : self.conditions]).T))
            found = _stack([_constant(entry, values) for entry in written], len(points))
        self._require_finite(points, found)
        return found


@lru_cache(maxsize=4)
def family_of(problem: Problem) -> Family:
    """The family of a problem that gets a regulator. It may have a single plant."""
    return Family(problem)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _stack(entries: list[Any], count: int) -> Floats:
    return np.stack([np.broadcast_to(entry, count) for entry in entries], axis=1).astype(float)


def _constant(written: Any, values: Mapping[str, Any]) -> Any:
    """The value of an expression without states, which may be wrapped in lists of one item."""
    while isinstance(written, list):
        (written,) = written
    return _evaluate(written, values, ()).get("", np.float64(0))


def _row(written: Any, values: Mapping[str, Any], states: tuple[str, ...]) -> list[Any]:
    """An expression's coefficient of each state, and then its constant."""
    terms = _evaluate(written, values, states)
    return [terms.get(name, 0.0) for name in (*states, "")]


def _evaluate(written: Any, values: Mapping[str, Any], states: tuple[str, ...]) -> _Terms:
    """Evaluate an expression as an affine function of the states.

    Loading the problem has checked its syntax. That it is affine was checked only at the nominal
    values, so it is checked again here.
    """
    if not isinstance(written, str):
        return {"": np.float64(written)}
    stack: list[_Terms] = []
    terms: _Terms
    for kind, word, number in parse(written):
        if kind == "number":
            terms = {"": np.float64(number)}
        elif kind == "name" and word in states:
            terms = {word: np.float64(1)}
        elif kind == "name":
            if word not in values and word not in CONSTANTS:
                raise InputError(
                    f"{written!r}: with ranges or tolerances, nothing may depend on time"
                )
            terms = {"": values[word] if word in values else np.float64(CONSTANTS[word])}
        elif kind == "negate":
            terms = {name: -value for name, value in stack.pop().items()}
        elif kind == "call":
            value = _stateless(stack.pop(), written)
            is_bound = isinstance(value, Affine | Interval)
            terms = {"": value.apply(word) if is_bound else FUNCTIONS[word](value)}
        else:
            right = stack.pop()
            terms = _combine(kind, stack.pop(), right, written)
        stack.append(
            {name: v for name, v in terms.items() if not (isinstance(v, float) and v == 0)}
        )
    return stack[0]


def _combine(sign: str, left: _Terms, right: _Terms, written: str) -> _Terms:
    """Apply the operator ``sign``, and refuse a result that is not affine in the states."""
    if sign in "+-":
        right = right if sign == "+" else {name: -value for name, value in right.items()}
        return left | {name: left[name] + v if name in left else v for name, v in right.items()}
    if sign == "*" and right.keys() - {""}:  # put the factor that has states on the left
        left, right = right, left
    other = _stateless(right, written)
    if sign == "^":
        is_one = isinstance(other, float) and other == 1
        return left if is_one else {"": _stateless(left, written) ** other}
    if sign == "*" and not right:
        return {}
    return {name: value * other if sign == "*" else value / other for name, value in left.items()}


def _stateless(terms: _Terms, written: str) -> Any:
    """The value of an expression that must not depend on any state."""
    if terms.keys() - {""}:
        raise InputError(
            f"{written!r} is affine in the states at the nominal values, but not over the ranges; "
            "linearise that term"
        )
    return terms.get("", np.float64(0))
