"""Refuse a load that is too light for continuous conduction, and find the lightest that works."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.domains import domain_clearance
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.cycle.candidates import evaluate
from lcmpc_explicit.cycle.cycle import Cycle
from lcmpc_explicit.cycle.diagnosis import try_changes
from lcmpc_explicit.design.steady import find_steady
from lcmpc_explicit.errors import LcmpcError, NoSolutionError
from lcmpc_explicit.problem import Problem, conduction_of
from lcmpc_explicit.problem.views import half_width

# A load is said to work only if the ripple stays this share of its own swing clear of a condition.
_ROOM = 0.1  # which leaves room for the proof's cells
_JUMP_ROOM = 0.5  # for a regulator, which must also allow for a jump of the supply or the load
_MOST_DOUBLINGS = 20  # of the load, in search of one that works
_BISECTIONS = 12  # are enough for three digits
_WIDENINGS = (0, 1, 100)  # of the box, in half widths, in search of a cycle without [conduction]
_LEAST_DUTY = 0.02  # a mode with less is taken to be unused
_LEAST_SWING = 1e-9  # of a condition's value; it stands in for the swing of one that is constant

# These decide which parameter is the load.
_NUDGE = 1.01  # each parameter in turn is multiplied by this
_OUTPUT_PENALTY = 3  # a parameter's effect on the output counts this many times against it
_LEAST_EFFECT = 1e-3  # on the condition, below which no parameter is taken for the load
_TIE = 0.99  # of the best effect; a parameter and another that is defined by it tie in this way
_UNMODELLED = "discontinuous conduction is not modelled"
OTHER_REMEDIES = "Or enlarge the inductor, switch faster, or use a synchronous switch."


def require_conduction(problem: Problem) -> None:
    """Raise if the reference can be met, but only by a cycle that breaks ``[conduction]``."""
    if not (problem.conduction and (found := _cycle_without_conduction(problem))):
        return
    values = _condition_values(problem, found.modes, found.states)
    if domain_clearance(problem, found.states, found.modes).min() > 0:
        return
    k = int((lack := _shortfall(values, conduction_of(problem)[found.modes])).argmax())
    if lack[k] <= -_ROOM:
        raise NoSolutionError(
            f"[conduction]: the cycle keeps {_quote(problem, k)} at its samples, but by less than "
            "can be lost within a sample somewhere in the box. Shorten sample_time or narrow "
            "[constraints]; if the diode only guards the supply, lower that by its drop instead."
        )
    remedy = _heavier_load(problem, found, k) or "Raise the load."
    raise NoSolutionError(
        f"[conduction]: the load is too light for continuous conduction. The cycle that meets the "
        f"reference breaks {_quote(problem, k)}, and {_UNMODELLED}. {remedy} {OTHER_REMEDIES}"
    )


def _heavier_load(problem: Problem, cycle: Cycle, k: int) -> str | None:
    """A sentence on the lightest load at which this cycle keeps condition k, if one is found."""
    if not (load := _find_load(problem, cycle, k)):
        return None
    name, direction = load
    value = problem.parameters[name]

    def works(trial: float) -> bool:
        changed = problem.with_parameters({name: trial})
        states = evaluate(changed, cycle.modes[None]).states[0]
        rows = conduction_of(changed)[cycle.modes]
        lack = _shortfall(_condition_values(changed, cycle.modes, states), rows).max()
        return bool(lack <= -_ROOM and domain_clearance(changed, states, cycle.modes).min() > 0)

    heavier = (value * 2.0 ** (direction * power) for power in range(1, _MOST_DOUBLINGS + 1))
    if not (enough := next(filter(works, heavier), None)):
        return None
    lightest = _bisect(works, value, enough)
    sentence = f"The lightest load that works is {name} = {lightest:g}, where it is {value:g}."
    if not try_changes(problem.with_parameters({name: lightest})):
        sentence += " It needs wider [constraints] or another period too."
    return sentence


def require_conduction_at(problem: Problem, point: Floats) -> None:
    """Raise if the steady ripple of this plant of the family breaks ``[conduction]``."""
    family = family_of(problem)
    if not problem.conduction or (lack := _steady_shortfall(problem, point)).max() < 0:
        return
    remedy = "Narrow the range of the load."
    others = family.lower + family.upper - point
    best, i = _load_at(problem, point)
    if best <= -_JUMP_ROOM:
        edge = _bisect(
            lambda value: _shortfall_with(problem, point, i, value) <= -_JUMP_ROOM,
            point[i],
            others[i],
        )
        remedy = f"The lightest load that works there is {family.names[i]} = {edge:g}."
    raise NoSolutionError(
        f"[ranges]: at the corner {family.describe(point)} the load is too light for continuous "
        f"conduction. Its ripple breaks {_quote(problem, int(lack.argmax()))}, and {_UNMODELLED}. "
        f"{remedy} {OTHER_REMEDIES}"
    )


class LightCorner(NamedTuple):
    """The end of a range at which the steady ripple comes nearest to breaking ``[conduction]``."""

    name: str
    value: float
    other_end: float
    condition: str
    room: float  # in swings of the condition


def lightest_corner(problem: Problem) -> LightCorner | None:
    """None for a problem without ``[conduction]`` or without ranges."""
    if not (problem.conduction and problem.ranges):
        return None
    family = family_of(problem)
    points = np.concatenate(family.with_parts(family.corners(), 2))
    lacks = np.array([_steady_shortfall(problem, point) for point in points])
    worst, k = np.unravel_index(lacks.argmax(), lacks.shape)
    i = _load_at(problem, points[worst])[1]
    least, most = problem.ranges[family.names[i]]
    ends = (least, most) if points[worst, i] == least else (most, least)
    return LightCorner(family.names[i], *ends, _quote(problem, int(k)), -lacks.max())


def light_load_warnings(problem: Problem) -> list[str]:
    """A sentence if the steady state conducts, but leaves a regulator too little room for that."""
    if not (corner := lightest_corner(problem)) or corner.room >= _JUMP_ROOM:
        return []
    return [
        f"At {corner.name} = {corner.value:g} the load is so light that its ripple nearly breaks "
        f"{corner.condition}, and {_UNMODELLED}. The regulator needs more room than that, so it "
        f"may prove nothing. Narrow that range. {OTHER_REMEDIES}"
    ]


def _load_at(problem: Problem, point: Floats) -> tuple[float, int]:
    """Take the load to be the range whose other end helps most.

    Returns the shortfall at that other end, and the range's index.
    """
    family = family_of(problem)
    others = family.lower + family.upper - point
    lacks = [_shortfall_with(problem, point, i, others[i]) for i in range(family.conditions)]
    return min(zip(lacks, range(len(lacks)), strict=True), default=(0, 0))


def _shortfall_with(problem: Problem, point: Floats, i: int, value: float) -> float:
    return _steady_shortfall(problem, np.where(np.arange(len(point)) == i, value, point)).max()


def _quote(problem: Problem, k: int) -> str:
    name, text = list(problem.conduction.items())[k]
    return f'"{name}" ({text})'


def _cycle_without_conduction(problem: Problem) -> Cycle | None:
    """The cycle that meets the reference if the diodes conduct both ways."""
    for widening in _WIDENINGS:
        wider = widening * half_width(problem)
        box = {"lower": problem.lower - wider, "upper": problem.upper + wider}
        if found := try_changes(problem, conduction=None, **box):
            return found[0]
    return None


def _condition_values(problem: Problem, modes: np.ndarray, states: Floats) -> Floats:
    """Each condition (2, p, k) at the start and the end of each sample of a cycle."""
    ends = np.dstack([[states, np.roll(states, -1, axis=0)], np.ones((2, len(states)))])
    return np.einsum("jkn,ejn->ejk", conduction_of(problem)[modes], ends)


def _shortfall(values: Floats, rows: Floats) -> Floats:
    """How far (k,) each condition is broken, in units of its own peak-to-peak swing.

    A negative shortfall is room to spare. A condition counts only in the modes whose ``rows`` make
    it depend on the state.
    """
    binds = rows[..., :-1].any(axis=-1)
    most = np.where(binds, values, -np.inf).max(axis=(0, 1))
    swing = np.where(binds, most - values, 0).max(axis=(0, 1))
    return most / np.maximum(swing, _LEAST_SWING * np.minimum(np.abs(most), 1e100) + 1e-300)


def _find_load(problem: Problem, cycle: Cycle, k: int) -> tuple[str, int] | None:
    """The load: the parameter that moves condition k's mean most, and the output least.

    Returns its name, and 1 or -1 for whether raising or lowering it helps.
    """
    found = []
    size = np.abs(problem.reference).max() + 1e-300
    before = _condition_values(problem, cycle.modes, cycle.states)[..., k].mean()
    for name, value in problem.parameters.items():
        try:
            changed = problem.with_parameters({name: _NUDGE * value})
        except LcmpcError:
            continue
        orbit = evaluate(changed, cycle.modes[None])
        after = _condition_values(changed, cycle.modes, orbit.states[0])[..., k].mean()
        gain = (before - after) / (abs(before) + 1e-300)
        drift = np.abs(orbit.mean_error[0] - cycle.mean_error).max() / size
        found.append((abs(gain) - _OUTPUT_PENALTY * drift, name, int(np.sign(gain))))
    best = max((effect for effect, _, _ in found), default=0.0)
    if not best > _LEAST_EFFECT:
        return None
    return next((name, direction) for effect, name, direction in found if effect > _TIE * best)


def _steady_shortfall(problem: Problem, point: Floats) -> Floats:
    """`_shortfall` of the averaged steady state, with the ripple of the fastest switching."""
    family = family_of(problem)
    limit = problem.max_switching_frequency
    plant = family.plants(point[None]).take(0)
    rows = family.conduction_at(point[None])[0]
    x, duty = find_steady(problem, plant)[:2]
    used = duty > _LEAST_DUTY
    period = max(1 / duty[used].min(), 1 / (limit * problem.plant.sample_time) if limit else 0)
    swing = ((plant.A @ x + plant.b - x) * duty[:, None] * period / 2)[used]
    ends = np.dstack([[x - swing, x + swing], np.ones((2, len(swing)))])
    return _shortfall(np.einsum("jkn,ejn->ejk", rows[used], ends), rows[used])


def _bisect(works: Callable[[float], bool], failing: float, working: float) -> float:
    """The value nearest to ``failing`` that works, in three digits."""
    for _ in range(_BISECTIONS):
        middle = (failing + working) / 2
        if failing * working > 0:
            middle = math.copysign(math.sqrt(failing * working), working)
        middle = float(f"{middle:.3g}")
        failing, working = (failing, middle) if works(middle) else (middle, working)
    return working
