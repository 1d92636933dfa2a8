"""What the corners of the ranges demand of a converter, and whether it can give that."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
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
from lcmpc_explicit.problem.views import constraint_names, constraints
from lcmpc_explicit.text import format_numbers, format_table

_MOST_PLANTS = 48  # corners of the ranges and tolerances together that are tested
_LONGEST, _MOST_CANDIDATES = 16, 40_000  # of the cycles tried at a corner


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
    points = np.vstack(
        [family.with_nominal_parts(corners), *with_parts[: len(corners) * bool(problem.tolerances)]]
    )
    plants, (H, h) = family.plants(points), (constraints(problem).H, constraints(problem).h)
    for k, point in enumerate(points):
        steady = find_steady(problem, plants.take(k))
        where = f"[ranges]: the corner {family.describe(point)} cannot be served"
        if not steady.reached:
            raise NoSolutionError(
                f"{where}: {_describe_miss(problem, steady, plants.reference[k])}"
            )
        require_conduction_at(problem, point)
        if (over := H @ steady.x - h).max() >= 0:
            row = int((over / (np.abs(H) @ (problem.upper - problem.lower))).argmax())
            needs = ", ".join(
                f"{name} = {x:.4g}"
                for name, x, used in zip(problem.plant.states, steady.x, H[row], strict=True)
                if used
            )
            raise NoSolutionError(
                f"{where}: it needs {needs} on average, and the limit is "
                f"{constraint_names(problem)[row]}. Widen that limit, with room for the ripple, "
                "or narrow the range."
            )


def _describe_miss(problem: Problem, steady: Steady, reference: Floats) -> str:
    plant = problem.plant
    duty = ", ".join(
        f"{name} = {value:.3g}"
        for name, value in zip(plant.inputs, np.round(steady.duty @ plant.u, 4) + 0.0, strict=True)
    )
    return (
        f"no duty ratio holds {', '.join(plant.outputs)} at {format_numbers(reference)}. The "
        f"limit is {format_numbers(np.round(reference + steady.error, 9))}, with a duty ratio of "
        f"{duty}. Narrow the range, or change the reference."
    )


def find_demands(problem: Problem) -> list[Corner]:
    """The steady state and the best short cycle at each corner of the ranges."""
    family, found = family_of(problem), []
    for corner in family.corners():
        steady = find_steady(
            problem, family.plants(family.with_nominal_parts(corner[None])).take(0)
        )
        conditions = dict(zip(problem.ranges, corner.tolist(), strict=True))
        cycle = _best_short_cycle(problem.with_parameters(conditions))
        found.append(Corner(conditions, steady.duty @ problem.plant.u, steady.x, cycle))
    return found


def _best_short_cycle(problem: Problem) -> Cycle | None:
    cycles = []
    for period in range(1, _LONGEST + 1):
        trial = problem.replace(period=period, P=None)
        if candidate_count(trial) > _MOST_CANDIDATES:
            break
        with contextlib.suppress(NoSolutionError):
            cycles.append(find_cycle(trial, "enumerate"))
    # The furthest that an output strays, about; rounded, so that a repeat does not beat its cycle.
    return min(cycles, key=lambda c: float(f"{c.cost + c.ripple.sum() / 2:.6g}"), default=None)


def describe_demands(problem: Problem, corners: list[Corner]) -> list[str]:
    """The lines that `lcmpc design` adds for a problem with ranges or tolerances."""
    plant = problem.plant
    header = [
        *problem.ranges,
        *(f"duty {name}" for name in plant.inputs),
        *(f"mean {name}" for name in plant.states),
    ]
    rows, modes = [], ["modes"]
    for corner in corners:
        cycle = corner.cycle
        figures = ["-"] * 3
        if cycle:
            figures = [
                *(
                    ", ".join(f"{v:.3g}" for v in np.round(part, 12) + 0)
                    for part in (cycle.mean_error, cycle.ripple)
                ),
                f"{cycle.switching_frequency:.0f}",
            ]
        rows.append(
            [
                *(
                    f"{value:.4g}"
                    for value in (*corner.conditions.values(), *corner.duty, *corner.state)
                ),
                *figures,
            ]
        )
        modes.append(format_modes(cycle.modes) if cycle else "none found")
    table = format_table([*header, "cycle's error", "ripple", "switching Hz"], rows)
    return [
        "the corners of the ranges, each with its best short cycle",
        *map("  ".join, zip(table, modes, strict=True)),
    ]


def idle_warnings(problem: Problem) -> list[str]:
    """A sentence for each range or tolerance that changes nothing."""
    family = family_of(problem)
    plants = family.plants(family.ends())
    moves = np.any(
        [np.ptp(part.reshape(len(family.names), 2, -1), axis=1).any(axis=1) for part in plants],
        axis=0,
    )
    return [
        f"Varying {name} changes neither the plant nor the reference; use it in the equations, or "
        "drop its range or tolerance."
        for name, moved in zip(family.names, moves, strict=True)
        if not moved
    ]
