"""What the corners of the ranges demand of a converter, and whether it can give that."""

import contextlib
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.cycle.cycle import Cycle, find_cycle, format_modes
from lcmpc_explicit.cycle.enumeration import candidate_count
from lcmpc_explicit.design.light_load import require_conduction_at
from lcmpc_explicit.design.steady import Steady, find_steady
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.units import find_units
from lcmpc_explicit.problem.views import constraint_names, constraints
from lcmpc_explicit.text import format_numbers, format_table

_MOST_PLANTS = 48  # corners of the ranges and tolerances together that are tested
# The search for a short cycle at a corner stops at this period, or at this many sequences.
_LONGEST_PERIOD = 16
_MOST_CANDIDATES = 40_000
_MOST_PULSES = 2  # in a short cycle with a timer, whose single pulses already come close


@dataclass(frozen=True)
class Corner:
    """One corner of the ranges, with nominal parts."""

    conditions: dict[str, float]
    duty: Floats  # (nu,), each input's mean
    state: Floats  # (n,), its mean
    cycle: Cycle | None  # the best short one

    def summary(self) -> dict[str, Any]:
        """The same as strict JSON."""
        means = {"duty": self.duty.tolist(), "state": self.state.tolist()}
        return {
            "conditions": self.conditions,
            **means,
            "cycle": self.cycle and self.cycle.summary(),
        }


def require_servable(problem: Problem) -> None:
    """Refuse ranges with a corner at which the reference cannot be held within the constraints."""
    family = family_of(problem)
    corners = family.corners()
    with_parts = family.with_parts(corners, max(2, _MOST_PLANTS // len(corners)))
    points = family.with_nominal_parts(corners)
    if problem.tolerances:
        points = np.vstack([points, *with_parts])
    plants = family.plants(points)
    for k, point in enumerate(points):
        steady = find_steady(problem, plants.take(k))
        where = f"[ranges]: the corner {family.describe(point)} cannot be served"
        if not steady.reached:
            raise NoSolutionError(
                f"{where}: {_describe_miss(problem, steady, plants.reference[k])}"
            )
        require_conduction_at(problem, point)
        if breach := _describe_breach(problem, steady.x):
            raise NoSolutionError(f"{where}: {breach}")


def _describe_breach(problem: Problem, x: Floats) -> str | None:
    """The constraint that this mean state breaks most, for its range; None if it keeps them all."""
    allowed = constraints(problem)
    over = allowed.H @ x - allowed.h
    if not over.max() >= 0:
        return None
    row = int((over / (np.abs(allowed.H) @ (problem.upper - problem.lower))).argmax())
    needs = ", ".join(
        f"{name} = {value:.4g}"
        for name, value, used in zip(problem.plant.states, x, allowed.H[row], strict=True)
        if used
    )
    return (
        f"it needs {needs} on average, and the limit is {constraint_names(problem)[row]}. Widen "
        "that limit, with room for the ripple, or narrow the range."
    )


def _describe_miss(problem: Problem, steady: Steady, reference: Floats) -> str:
    plant = problem.plant
    duty = ", ".join(
        f"{name} = {value:.3g}"
        for name, value in zip(plant.inputs, np.round(steady.duty @ plant.u, 4) + 0.0, strict=True)
    )
    words = (
        f"no duty ratio holds {', '.join(plant.outputs)} at {format_numbers(reference)}. The "
        f"limit is {format_numbers(np.round(reference + steady.error, 9))}, with a duty ratio of "
        f"{duty}."
    )
    is_beyond = (steady.x > problem.upper) | (steady.x < problem.lower)
    states = zip(plant.states, find_units(problem).states, steady.x, strict=True)
    for name, unit, value in compress(states, is_beyond):
        is_current = unit == "A" if unit else name.startswith(("i", "I"))
        if is_current and name not in plant.outputs:
            return (
                f"the load needs more current than the circuit can give, so {words} Even that "
                f"takes {name} = {value:.4g}, which is beyond its limits. Narrow the load's range."
            )
    return f"{words} Narrow the range, or change the reference."


def find_demands(problem: Problem) -> list[Corner]:
    """The steady state and the best short cycle at each corner of the ranges."""
    family = family_of(problem)
    found = []
    for corner in family.corners():
        plant = family.plants(family.with_nominal_parts(corner[None])).take(0)
        steady = find_steady(problem, plant)
        conditions = dict(zip(problem.ranges, corner.tolist(), strict=True))
        cycle = _best_short_cycle(problem.with_parameters(conditions))
        found.append(Corner(conditions, steady.duty @ problem.plant.u, steady.x, cycle))
    return found


def _best_short_cycle(problem: Problem) -> Cycle | None:
    cycles = []
    for period in range(1, _LONGEST_PERIOD + 1):
        trial = problem.replace(period=period, P=None)
        if period > _MOST_PULSES if problem.timer else candidate_count(trial) > _MOST_CANDIDATES:
            break
        with contextlib.suppress(NoSolutionError):
            cycles.append(find_cycle(trial, "auto" if problem.timer else "enumerate"))
    # The mean error plus half the ripple is about the furthest that an output strays. It is
    # rounded, so that a cycle repeated twice cannot beat the cycle itself by a last bit.
    return min(cycles, key=lambda c: float(f"{c.cost + c.ripple.sum() / 2:.6g}"), default=None)


def describe_demands(problem: Problem, corners: list[Corner]) -> list[str]:
    """The lines that `lcmpc design` adds for a problem with ranges or tolerances."""
    plant = problem.plant
    header = [
        *problem.ranges,
        *(f"duty {name}" for name in plant.inputs),
        *(f"mean {name}" for name in plant.states),
    ]
    rows = [_table_row(corner, bool(problem.timer)) for corner in corners]
    modes = ["modes", *(format_modes(c.cycle.modes) if c.cycle else "none found" for c in corners)]
    table = format_table([*header, "cycle's error", "ripple", "switching Hz"], rows)
    note = "  A duty ratio is that of continuous conduction; where the current stops, it is less."
    return [
        "the corners of the ranges, each with its best short cycle",
        *map("  ".join, zip(table, modes, strict=True)),
        *([note] if problem.timer and problem.unidirectional else []),
    ]


def _table_row(corner: Corner, pulsed: bool) -> list[str]:
    means = [f"{x:.4g}" for x in (*corner.conditions.values(), *corner.duty, *corner.state)]
    if not (cycle := corner.cycle):
        return [*means, "-", "-", "-"]
    true_ripple = cycle.continuous_ripple if pulsed else None  # The samples miss most of it.
    # Rounding turns what is left of a zero into 0, and adding 0 drops its minus sign.
    error, ripple = (
        ", ".join(f"{value:.3g}" for value in np.round(part, 12) + 0)
        for part in (cycle.mean_error, cycle.ripple if true_ripple is None else true_ripple)
    )
    return [*means, error, ripple, f"{cycle.switching_frequency:.0f}"]


def idle_warnings(problem: Problem) -> list[str]:
    """A sentence for each range or tolerance that changes nothing."""
    family = family_of(problem)
    if not family.names:
        return []
    parts = *family.plants(family.ends()), family.sensors_at(family.ends())
    changes = [(part[::2] != part[1::2]).any(axis=tuple(range(1, part.ndim))) for part in parts]
    moves = np.any(changes, axis=0)
    return [
        f"Varying {name} changes neither the plant nor the reference; use it in the equations, or "
        "drop its range or tolerance."
        for name, moved in zip(family.names, moves, strict=True)
        if not moved
    ]
