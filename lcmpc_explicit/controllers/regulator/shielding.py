"""Choose a shield's grid, have it checked, and say what is poor about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.enclosure import Enclosure
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.controllers.regulator.checker import check_shield
from lcmpc_explicit.controllers.regulator.operating import Operating
from lcmpc_explicit.controllers.regulator.shield import Shield
from lcmpc_explicit.controllers.regulator.shield_advice import Adviser, is_good
from lcmpc_explicit.controllers.regulator.shield_game import find_shield
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.geometry.grid import Grid, spread_cells

# The size of the game, in runs: lines, times modes, times modes again with a delay. A trial in the
# search for a remedy gets fewer, so that all trials together take about as long as one good build.
_MOST_RUNS, _TRIAL_RUNS = 160_000, 20_000
_MOST_VISITS = 2 * 10**8  # runs times sweeps, for a game that is lost too slowly to wait for
_TRIAL_SWEEPS = 400  # a game that is won takes from ten to a few hundred
_MOST_ACROSS, _MOST_FINE = 512, 2048  # lines along one axis, of the readings and of the proof
_CELLS_A_SPREAD = 32  # across what the family spreads one state over in a sample


class CheckedShield(NamedTuple):
    """A shield that the checker has passed, its excess between samples, and its faults."""

    shield: Shield
    excess: dict[str, float] | None
    warnings: list[str]


def build_shield(
    operating: Operating, lines: int, period: float, say: Callable[[str], object] = str
) -> CheckedShield:
    """The shield with at most this many lines of readings, for a switching period in samples.

    Raises a NoSolutionError if a light load leaves nothing to prove. Without the shield the current
    would stop, which the equations do not describe, so not even an unproven regulator is of use.
    """
    problem, (pace, states) = operating.problem, _steady_motion(operating, period)
    enclosure = enclose(operating.family)
    shield = _find(enclosure, pace, lines, _MOST_RUNS)
    if not (check := check_shield(problem, shield)).valid:
        warning = (
            f"The checker rejected the shield ({check.message}), so NOTHING IS PROVEN; please "
            "report this with the problem file."
        )
        return CheckedShield(
            replace(shield, start=np.full_like(shield.start, [1, 0])), None, [warning]
        )
    if is_good(shield, states):
        return CheckedShield(shield, check.excess, [])

    fault = _describe_fault(operating, shield, states)
    say(f"{fault}; looking for the cause")
    adviser = Adviser(
        operating,
        enclosure,
        states,
        lambda easier: _find(easier, pace, lines, _TRIAL_RUNS, _TRIAL_SWEEPS),
    )
    cause = adviser.light_load()
    if cause and not shield.coverage:
        raise NoSolutionError(f"[ranges]: no state can be proven SAFE, because {cause}.")
    if not cause:
        finer = _find(enclosure, pace, 8 * lines, _MOST_RUNS, _TRIAL_SWEEPS)
        if is_good(finer, states):
            cause = f"its cells are too coarse; 8 times the --max-bytes proved {finer.coverage:.1%}"
    warning = f"{fault}: {cause or adviser.other_cause(shield)}."
    say(warning)
    return CheckedShield(shield, check.excess, [warning])


def _steady_motion(operating: Operating, period: float) -> tuple[Floats, Floats]:
    """How each state moves, and where it must be SAFE.

    The first (n,) is how far a state can be driven in a step, as a share of its range. The second
    (V, 2 m, n) holds the ends of the ripple around the steady state of each node of the ranges.
    """
    (x, duty), n = operating.steady, len(operating.extent)
    models = operating.node_models[:, :, :n]
    moves = np.einsum("vuri,vi->vur", models, np.column_stack([np.ones(len(x)), x]))
    coupling = np.abs(models[..., 1:]).max(axis=(0, 1)).sum(axis=1) / 4
    pace = np.abs(moves).max(axis=(0, 1)) + coupling + 1e-9
    # A mode that is used at all is on for a whole sample at least.
    samples_on = np.maximum(duty * period, duty > 0.05)
    swing = moves * samples_on[..., None] / 2
    shares = x[:, None] + np.hstack([swing, -swing])
    return pace, operating.problem.lower + shares * operating.extent


def _describe_fault(operating: Operating, shield: Shield, states: Floats) -> str:
    if not shield.coverage:
        return "NOTHING IS PROVEN, so the regulator never answers SAFE"
    inside = [shield.starts_safely(ripple).all() for ripple in states]
    if all(inside):
        return f"The regulator is SAFE on only {shield.coverage:.1%} of the box"
    where = operating.family.describe(operating.values(operating.nodes[np.argmin(inside)]))
    return (
        f"At {where} the steady state with its ripple is not SAFE, so the shield may hold the "
        "output off its reference"
    )


def _find(
    enclosure: Enclosure, pace: Floats, lines: int, most_runs: int, most_sweeps: int | None = None
) -> Shield:
    """The lines run along the slowest state, whose cells cost next to nothing."""
    problem = enclosure.problem
    axis, runs = int(pace.argmin()), len(problem.plant.A) ** (1 + problem.hardware.delay)
    weights = np.delete(pace, axis) ** -0.5
    fine = np.minimum(
        spread_cells(most_runs / runs, weights), np.clip(40 * weights**2, 512, _MOST_FINE)
    ).astype(int)
    fine = np.minimum(fine, np.delete(_useful_cells(enclosure), axis))
    coarse = np.minimum(np.minimum(spread_cells(lines, weights), _MOST_ACROSS), fine).astype(int)
    merged = np.maximum(np.round(fine / coarse), 1).astype(int)
    along = int(np.clip(100 / pace[axis], 2048, 2**16 - 1))
    grids = (
        Grid(problem.lower, problem.upper, tuple(np.insert(one, axis, along).tolist()))
        for one in (coarse * merged, coarse)
    )
    most_sweeps = most_sweeps or _MOST_VISITS // (runs * int(fine.prod()))
    return find_shield(enclosure, next(grids), next(grids), axis, most_sweeps)


def _useful_cells(enclosure: Enclosure) -> Ints:
    """The most cells (n,) along each state that help.

    A state that the family spreads widely gains nothing from fine cells, and the game would have to
    visit all those in each image.
    """
    problem, eye = enclosure.problem, np.eye(len(enclosure.problem.lower))
    middle, rows = (problem.upper + problem.lower)[None] / 2, np.vstack([eye, -eye])
    bounds = [enclosure.highest(u, rows, middle) for u in range(len(problem.plant.A))]
    spread = np.reshape(bounds, (len(bounds), 2, -1)).sum(axis=1).min(axis=0)
    share = np.fmin(spread / (problem.upper - problem.lower), 1)
    return (_CELLS_A_SPREAD / np.maximum(share, 1e-6)).astype(np.int64)
