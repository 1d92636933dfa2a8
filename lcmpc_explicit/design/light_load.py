"""Refuse a load that is too light for continuous conduction, and find the lightest that works."""

import itertools
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from lcmpc_explicit.advice.advisor import Advisor, Found, Trial, between
from lcmpc_explicit.advice.remedy import Remedy, rounded, with_ranges
from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.between import trace_cycle
from lcmpc_explicit.bounds.domains import domain_clearance
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.cycle.candidates import evaluate
from lcmpc_explicit.cycle.cycle import Cycle
from lcmpc_explicit.cycle.diagnosis import CYCLE_TRIAL, cycle_remedies, near_cycle
from lcmpc_explicit.design.steady import find_steady
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.problem import Problem, can_be_regulated, flow_of, is_regulated
from lcmpc_explicit.problem.views import (
    can_stop,
    condition_names,
    diode_conditions,
    half_width,
    has_diodes,
)

_T = TypeVar("_T")

# A load is said to work only if the ripple stays this share of its own swing clear of a condition.
_ROOM = 0.1  # which leaves room for the proof's cells
_JUMP_ROOM = 0.5  # for a regulator, which must also allow for a jump of the supply or the load
_LOAD_STEPS = 10  # each makes the load four times as heavy, in search of one that works
_BISECTIONS = 12  # are enough for three digits
_RANGE_BISECTIONS = 7  # for the end of a range, whose trials take longer
# The work of an orbit, of one condition in one mode, and of one corner's steady state.
_ORBIT_WORK, _CONDITION_WORK, _CORNER_WORK = 2e4, 1e4, 5e4
_WIDENINGS = (0, 1, 100)  # of the box, in half widths, in search of a cycle without [conduction]
_LEAST_DUTY = 0.02  # a mode with less is taken to be unused
# The positions are averaged over this share of a sample. The average of whole samples would give a
# boost about half a sample's rise of current too much, and hide a light load.
_AVERAGED_SHARE = 1e-3
_LEAST_SWING = 1e-9  # of a condition's value; it stands in for the swing of one that is constant

# These decide which parameter is the load.
_NUDGE = 1.01  # each parameter in turn is multiplied by this
_OUTPUT_PENALTY = 3  # a parameter's effect on the output counts this many times against it
_LEAST_EFFECT = 1e-3  # on the condition, below which no parameter is taken for the load
_TIE = 0.99  # of the best effect; a parameter and another that is defined by it tie in this way
OTHER_REMEDIES = "Or enlarge the inductor, switch faster, or use a synchronous switch."


def covers_light_loads(problem: Problem) -> bool:
    """Whether the problem gets a regulator whose shield lets a diode stop its current."""
    return bool(problem.timer and problem.unidirectional and is_regulated(problem))


def require_conduction(problem: Problem) -> None:
    """Raise if the reference can be met, but only by a cycle that does not conduct continuously."""
    if not (has_diodes(problem) and (found := _cycle_without_conduction(problem))):
        return
    if domain_clearance(problem, found.states, found.modes).min() > 0:
        return
    k = int((lack := _shortfall(*_conditions_along(problem, found.modes, found.states))).argmax())
    where = "[conduction]" if k < len(problem.conduction) else "[plant] unidirectional"
    name = condition_names(problem)[k]
    if lack[k] <= -_ROOM and not problem.timer:
        raise NoSolutionError(
            f"{where}: the cycle keeps {name} at its samples, but by less than "
            "can be lost within a sample somewhere in the box. Shorten sample_time or narrow "
            "[constraints]; if the diode only guards the supply, lower that by its drop instead."
        )
    fault = f"breaks {name}"
    if problem.timer and lack[k] < 0:
        fault = f"keeps {name}, but with less room than a proof needs"
        if problem.hardware.delay:
            fault += " (with a delay, that is as much as the longest pulse adds in one sample)"
    reason = (
        f"{where}: the load is too light for continuous conduction. The cycle that meets the "
        f"reference {fault}"
    )
    if covers_light_loads(problem):  # The regulator is the remedy, so no other is sought.
        raise NoSolutionError(f"{reason}.")
    remedy = _heavier_load(problem, found, k) or "Raise the load."
    raise NoSolutionError(f"{reason}, and {_advice(problem, k, remedy)}")


def _advice(problem: Problem, k: int, remedy: str) -> str:
    """The end of a message on condition k: what is not modelled, and all that would help."""
    rows = _binding(problem, diode_conditions(problem))[:, k]
    (terms,) = np.nonzero(rows.any(axis=0))
    is_one_current = len(terms) == 1 and terms[0] < len(problem.lower) and (rows <= 0).all()
    unmodelled = "discontinuous conduction is not modelled"
    if not (is_one_current and flow_of(problem)):
        return f"{unmodelled}. {remedy} {OTHER_REMEDIES}"
    steps = [] if problem.timer else ["add [timer]"]
    if k < len(problem.conduction):
        state = problem.plant.states[terms[0]]
        steps.append(f'write unidirectional = ["{state}"] in [plant] in place of that condition')
    if not can_be_regulated(problem):
        steps.append("give the problem as a file with constant sources and a constant reference")
    return (
        f"{unmodelled} for this problem. {remedy} {OTHER_REMEDIES} To keep this load, "
        f"{', and '.join(steps)}; the regulator then covers a current that stops."
    )


def _heavier_load(problem: Problem, cycle: Cycle, k: int) -> str | None:
    """A sentence on the lightest load at which this cycle keeps condition k, if one is found."""
    advisor = Advisor(problem)
    if not (load := _find_load(advisor, cycle, k)):
        return None
    name, direction = load
    value = problem.parameters[name]

    def with_load(load: float) -> Remedy:
        return Remedy({("parameters", name): load})

    def conducts(changed: Problem, _: Remedy) -> bool | None:
        states = evaluate(changed, cycle.modes[None]).states[0]
        lack = _shortfall(*_conditions_along(changed, cycle.modes, states)).max()
        has_room = lack <= -_ROOM and domain_clearance(changed, states, cycle.modes).min() > 0
        return True if has_room else None

    trial = Trial(conducts, _conduction_work)
    heavier = (rounded(value * 4.0 ** (direction * power)) for power in range(1, _LOAD_STEPS + 1))
    if not (enough := next((v for v in heavier if advisor.attempt(with_load(v), trial)), None)):
        return None
    if not (lightest := advisor.nearest(with_load, value, enough, _BISECTIONS, trial)):
        return None
    remedies = itertools.chain([lightest.remedy], cycle_remedies(advisor, lightest.remedy))
    if not (found := advisor.first(remedies, CYCLE_TRIAL)):
        return None
    return (
        f"The lightest load that works is {name} = {found.remedy.entries['parameters', name]:g}, "
        f"where it is {value:g}: {found.remedy}, which gave an error of {found.result[1]} in a "
        "trial."
    )


def _conduction_work(problem: Problem) -> float:
    """The work of finding the modes' domains, in the units of an `Advisor`."""
    return _CONDITION_WORK * len(problem.plant.A) * len(condition_names(problem))


def require_conduction_at(problem: Problem, point: Floats) -> None:
    """Raise if the steady ripple of this plant of the family breaks ``[conduction]``."""
    if not has_diodes(problem) or covers_light_loads(problem):
        return
    if (lack := _steady_shortfall(problem, point)).max() < 0:
        return
    k = int(lack.argmax())
    raise NoSolutionError(
        f"[ranges]: at the corner {family_of(problem).describe(point)} the load is too light for "
        f"continuous conduction. Its ripple breaks {condition_names(problem)[k]}, and "
        f"{_advice(problem, k, _narrower_load(problem))}"
    )


def _narrower_load(problem: Problem) -> str:
    """A sentence on the range of the load in which every corner leaves a regulator room."""

    def has_room(changed: Problem, _: Remedy) -> bool | None:
        corner = lightest_corner(changed)
        return True if corner and corner.room >= _JUMP_ROOM else None

    trial = Trial(has_room, lambda changed: _CORNER_WORK * 2 ** len(changed.ranges))
    corner = lightest_corner(problem)
    if corner and (found := corner.lightest(Advisor(problem), _RANGE_BISECTIONS, trial)):
        return f"For every corner to conduct with room to spare, {found.remedy}."
    return "Narrow the range of the load."


class LightCorner(NamedTuple):
    """The end of a range at which the steady ripple comes nearest to breaking ``[conduction]``."""

    name: str
    value: float
    other_end: float
    condition: str
    room: float  # in swings of the condition
    row: int  # of `diode_conditions`

    def lightest(self, advisor: Advisor, steps: int, trial: Trial[_T]) -> Found[_T] | None:
        """Bisect for the widest range that works, from little more than the heaviest load on."""

        def up_to(load: float) -> Remedy:
            return with_ranges(advisor.problem, {self.name: [load, self.other_end]}, "")

        heavy = self.value
        for _ in range(3):
            heavy = between(self.other_end, heavy)
        return advisor.nearest(up_to, self.value, heavy, steps, trial)


def lightest_corner(problem: Problem) -> LightCorner | None:
    """None for a problem without ranges, or whose regulator needs no continuous conduction."""
    if not (has_diodes(problem) and problem.ranges) or covers_light_loads(problem):
        return None
    family = family_of(problem)
    points = np.concatenate(family.with_parts(family.corners(), 2))
    lacks = np.array([_steady_shortfall(problem, point) for point in points])
    worst, k = np.unravel_index(lacks.argmax(), lacks.shape)
    # The load is taken to be the range whose other end helps most.
    point, other_ends = points[worst], family.lower + family.upper - points[worst]
    flipped = np.where(np.eye(family.conditions, len(point), dtype=bool), other_ends, point)
    i = int(np.argmin([_steady_shortfall(problem, one).max() for one in flipped]))
    least, most = problem.ranges[family.names[i]]
    ends = (least, most) if point[i] == least else (most, least)
    return LightCorner(family.names[i], *ends, condition_names(problem)[k], -lacks.max(), int(k))


def light_load_warnings(problem: Problem) -> list[str]:
    """A sentence if the steady state conducts, but leaves a regulator too little room for that."""
    if not (corner := lightest_corner(problem)) or corner.room >= _JUMP_ROOM:
        return []
    remedy = "The regulator needs more room than that, so it may prove nothing."
    remedy += f" {_narrower_load(problem)}"
    return [
        f"At {corner.name} = {corner.value:g} the load is so light that its ripple nearly breaks "
        f"{corner.condition}, and {_advice(problem, corner.row, remedy)}"
    ]


def _cycle_without_conduction(problem: Problem) -> Cycle | None:
    """The cycle that meets the reference if the diodes conduct both ways."""
    for widening in _WIDENINGS:
        wider = widening * half_width(problem)
        box = {"lower": problem.lower - wider, "upper": problem.upper + wider}
        if found := near_cycle(_without_diodes(problem, **box)):
            return found
    return None


def _without_diodes(problem: Problem, **box: Floats) -> Problem:
    return problem.replace(conduction=None, unidirectional=None, hardware=None, P=None, **box)


def _binding(problem: Problem, rows: Floats) -> Floats:
    """`diode_conditions` (P, k, n + 1), with zeros for a state that cannot stop in a position."""
    rows = rows.copy()
    if problem.unidirectional:
        rows[:, len(problem.conduction) :] *= can_stop(problem)[..., None]
    return rows


def _conditions_along(problem: Problem, modes: Ints, states: Floats) -> tuple[Floats, Floats]:
    """Each condition's values (2, J, k) at both ends of a cycle's J steps, and its rows there.

    A step is a sample, or with a timer a small part of one.
    """
    ends = np.array([states, np.roll(states, -1, axis=0)])
    if problem.timer and (path := trace_cycle(problem, modes, states)):
        ends = path.states.reshape(-1, 2, states.shape[1]).transpose(1, 0, 2)
        modes = path.positions.ravel()[::2]
    rows = _binding(problem, diode_conditions(problem))[modes]
    return np.einsum("jkn,ejn->ejk", rows[..., :-1], ends) + rows[..., -1], rows


def _shortfall(values: Floats, rows: Floats) -> Floats:
    """How far (k,) each condition is broken, in units of its own peak-to-peak swing.

    A negative shortfall is room to spare. A condition counts only in the modes whose ``rows`` make
    it depend on the state.
    """
    binds = rows[..., :-1].any(axis=-1)
    most = np.where(binds, values, -np.inf).max(axis=(0, 1))
    swing = np.where(binds, most - values, 0).max(axis=(0, 1))
    return most / np.maximum(swing, _LEAST_SWING * np.minimum(np.abs(most), 1e100) + 1e-300)


def _find_load(advisor: Advisor, cycle: Cycle, k: int) -> tuple[str, int] | None:
    """The load: the parameter that moves condition k's mean most, and the output least.

    Returns its name, and 1 or -1 for whether raising or lowering it helps.
    """
    problem = advisor.problem
    size = np.abs(problem.reference).max() + 1e-300
    before = _conditions_along(problem, cycle.modes, cycle.states)[0][..., k].mean()

    def effect_on(changed: Problem, _: Remedy) -> tuple[float, int]:
        orbit = evaluate(_without_diodes(changed), cycle.modes[None])
        after = _conditions_along(changed, cycle.modes, orbit.states[0])[0][..., k].mean()
        gain = (before - after) / (abs(before) + 1e-300)
        drift = np.abs(orbit.mean_error[0] - cycle.mean_error).max() / size
        return abs(gain) - _OUTPUT_PENALTY * drift, int(np.sign(gain))

    found = []
    for name, value in problem.parameters.items():
        nudged = Remedy({("parameters", name): _NUDGE * value})
        if effect := advisor.attempt(nudged, Trial(effect_on, lambda _: _ORBIT_WORK)):
            found.append((effect[0], name, effect[1]))
    best = max((effect for effect, _, _ in found), default=0.0)
    if not best > _LEAST_EFFECT:
        return None
    return next((name, direction) for effect, name, direction in found if effect > _TIE * best)


def _steady_shortfall(problem: Problem, point: Floats) -> Floats:
    """`_shortfall` of the averaged steady state, with the ripple of the fastest switching."""
    pulsed, problem = bool(problem.timer), _on_or_off(problem)
    family = family_of(problem)
    limit = problem.max_switching_frequency
    share = _AVERAGED_SHARE if family.continuous else 1.0
    plant = family.plants(point[None], share).take(0)
    rows = _binding(problem, family.conduction_at(point[None])[0])
    x, duty = find_steady(problem, plant)[:2]
    used = duty > _LEAST_DUTY
    period = max(1 / duty[used].min(), 1 / (limit * problem.plant.sample_time) if limit else 0)
    period = 1 if pulsed else period  # A timer switches once in every sample.
    swing = ((plant.A @ x + plant.b - x) / share * duty[:, None] * period / 2)[used]
    ends = np.dstack([[x - swing, x + swing], np.ones((2, len(swing)))])
    # Each position counts by itself. The voltage of a blocking body diode jumps by the whole supply
    # from one to the next, and that is no ripple.
    values = np.einsum("jkn,ejn->jek", rows[used], ends)[:, :, None]
    return np.max(list(map(_shortfall, values, rows[used, None])), axis=0)


@lru_cache(maxsize=2)
def _on_or_off(problem: Problem) -> Problem:
    """The problem whose modes are the positions."""
    return problem.replace(timer=None, period=1, P=None) if problem.timer else problem
