"""Choose a shield's grid, have it checked, and find the cause if it is poor."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.certify.safety import find_shield
from lcmpc_explicit.certify.shield import Shield
from lcmpc_explicit.certify.shield_checker import check_shield
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.grid import Grid, spread_cells
from lcmpc_explicit.problem import Hardware, Problem
from lcmpc_explicit.problem.family import family_of
from lcmpc_explicit.problem.jumps import enclose
from lcmpc_explicit.regulator.operating import Operating

_MOST_RUNS = 160_000  # of the game: lines, times modes, times modes again with a delay
_MOST_ACROSS, _MOST_FINE = 512, 2048  # lines along one axis, of the readings and of the proof
_LOW_COVERAGE = 0.4


class CheckedShield(NamedTuple):
    """A shield that the checker has passed, its excess between samples, and its faults."""

    shield: Shield
    excess: dict[str, float] | None
    warnings: list[str]


def build_shield(operating: Operating, lines: int, period: float) -> CheckedShield:
    """The shield with at most this many lines of readings, for a switching period in samples."""
    problem, x = operating.problem, operating.steady[0]
    moves = np.einsum("vuri,vi->vur", operating.node_models, np.column_stack([np.ones(len(x)), x]))
    # How far each state can be driven in a step, as a share of its range.
    coupling = (
        np.abs(operating.node_models[:, :, : x.shape[1], 1:]).max(axis=(0, 1)).sum(axis=1) / 4
    )
    pace = np.abs(moves[..., : x.shape[1]]).max(axis=(0, 1)) + coupling + 1e-9
    # The ripple around each steady state: half of what each mode moves it while it is on.
    duty = operating.steady[1][..., None]
    swing = moves[..., : x.shape[1]] * np.maximum(duty * period, duty > 0.05) / 2
    states = problem.lower + (x[:, None] + np.hstack([swing, -swing])) * operating.extent
    states = states.reshape(-1, x.shape[1])
    shield = _find(problem, pace, lines)
    if not (check := check_shield(problem, shield)).valid:
        warning = (
            f"The checker rejected the shield ({check.message}), so NOTHING IS PROVEN; please "
            "report this with the problem file."
        )
        return CheckedShield(
            replace(shield, start=np.full_like(shield.start, [1, 0])), None, [warning]
        )
    if _is_good(shield, states):
        return CheckedShield(shield, check.excess, [])
    if not shield.coverage:
        fault = "NOTHING IS PROVEN, so the regulator never answers SAFE"
    elif not (inside := shield.starts_safely(states)).all():
        where = operating.family.describe(
            operating.values(operating.nodes[inside.reshape(len(x), -1).all(axis=1).argmin()])
        )
        fault = (
            f"At {where} the steady state with its ripple is not SAFE, so the shield may hold the "
            "output off its reference"
        )
    else:
        fault = f"The regulator is SAFE on only {shield.coverage:.1%} of the box"
    return CheckedShield(
        shield, check.excess, [f"{fault}: {_diagnose(problem, pace, lines, states, shield)}."]
    )


def _find(problem: Problem, pace: Floats, lines: int) -> Shield:
    """The lines run along the slowest state, whose cells cost next to nothing."""
    axis, runs = int(pace.argmin()), len(problem.plant.A) ** (1 + problem.hardware.delay)
    weights = np.delete(pace, axis) ** -0.5
    fine = np.minimum(
        spread_cells(_MOST_RUNS / runs, weights), np.clip(40 * weights**2, 512, _MOST_FINE)
    ).astype(int)
    coarse = np.minimum(np.minimum(spread_cells(lines, weights), _MOST_ACROSS), fine).astype(int)
    merged = np.maximum(np.round(fine / coarse), 1).astype(int)
    along = int(np.clip(100 / pace[axis], 2048, 2**16 - 1))
    grids = (
        Grid(problem.lower, problem.upper, tuple(np.insert(one, axis, along).tolist()))
        for one in (coarse * merged, coarse)
    )
    return find_shield(enclose(family_of(problem)), next(grids), next(grids), axis)


def _is_good(shield: Shield, states: Floats) -> bool:
    return shield.coverage >= _LOW_COVERAGE and bool(shield.starts_safely(states).all())


def _diagnose(problem: Problem, pace: Floats, lines: int, states: Floats, poor: Shield) -> str:
    """Change one thing after another until the shield is good."""
    if _is_good(finer := _find(problem, pace, 8 * lines), states):
        return f"its cells are too coarse; 8 times the --max-bytes proved {finer.coverage:.1%}"
    best = None
    for changed, change, remedy in _easier_problems(problem):
        with contextlib.suppress(InputError):
            shield = _find(changed, pace, lines)
            found = f"{change}, it proved {shield.coverage:.1%} of the box; {remedy}"
            if _is_good(shield, states):
                return found
            if shield.starts_safely(states).all() and not poor.starts_safely(states).all():
                best = best or found
    if best or poor.starts_safely(states).all():
        return (
            best
            or "from the rest, no switching was found to keep the limits; start within that part"
        )
    return (
        "no one wider limit, narrower range or finer grid helped. A jump of the conditions may "
        "be more than any switching can contain, or two states may each move under a cell a "
        "sample; try wider limits and narrower ranges together"
    )


def _easier_problems(problem: Problem) -> Iterator[tuple[Problem, str, str]]:
    """The problem with one demand eased; what that is; and what to do."""
    hardware, extent = problem.hardware, problem.upper - problem.lower
    if not hardware.exact or hardware.delay:
        yield (
            problem.replace(hardware=Hardware()),
            "without [hardware] and [adc]",
            "tighten those errors, or widen the limits",
        )
    for share in (0.25, 1.0):
        for side, sign in (("lower", -1), ("upper", 1)):
            for i, name in enumerate(problem.plant.states):
                bounds = getattr(problem, side) + sign * share * extent * np.eye(len(extent))[i]
                wider = problem.replace(
                    hardware=Hardware(**vars(hardware) | {"adc": None}), **{side: bounds}
                )
                yield (
                    wider,
                    f"with the {side} limit of {name} at {bounds[i]:.4g}",
                    "widen that if the circuit allows it",
                )
    for name, (least, most) in problem.ranges.items():
        ends = (np.array([least, most]) + problem.parameters[name]) / 2
        narrower = problem.replace(ranges={**problem.ranges, name: ends})
        yield narrower, f"with {name} from {ends[0]:.4g} to {ends[1]:.4g}", "narrow that range"
