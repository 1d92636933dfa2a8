"""Choose a shield's grid, have it checked, and tell whether it is poor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.enclosure import Enclosure
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.sensing.channels import is_sensed
from lcmpc_explicit.controllers.regulator.sensing.scaling import design_scaling
from lcmpc_explicit.controllers.regulator.shield.checker import check_shield
from lcmpc_explicit.controllers.regulator.shield.game import find_shield
from lcmpc_explicit.controllers.regulator.shield.proof import EMPTY_RUN, Shield
from lcmpc_explicit.geometry.grid import Grid, spread_cells
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import may_rest_at_zero

#: A shield that covers less than this share of the box is poor.
_LOW_COVERAGE = 0.4
#: The size of the game is counted in runs: lines times modes, and times modes again with a delay.
_MAX_RUNS = 160_000
#: A game that is being lost slowly is given up when its runs times its sweeps reach this.
_MAX_VISITS = 2 * 10**8
#: With a timer, the game itself leaps ahead when it is slow, so it has ended long before this.
_PULSE_SWEEPS = 700
#: Across the lines, the proof needs at most this many cells to a state's step in one sample. That
#: cap on the cells along an axis is itself kept within the bounds.
_CELLS_PER_STEP_ACROSS = 40
_CAP_BOUNDS_ACROSS = (512, 2048)
#: The grid of readings takes flash, so it has no more than this many cells along those axes.
_MAX_READING_CELLS = 512
#: Cells along the lines are cheap, so there are more to a step. Their index must fit in 16 bits.
_CELLS_PER_STEP_ALONG = 100
_CELL_BOUNDS_ALONG = (2048, 2**16 - 1)
#: With a timer, the step needs the cells along a line to fit in 15 bits.
_MOST_PULSE_CELLS_ALONG = 2**15
#: A sample of pulses moves the current much further, so about this many lines are enough for two
#: states. A line of readings holds at least the second number, or with more states the third.
_PULSE_LINES = 200
_LEAST_MERGED = 3
_MERGED_OF_SEVERAL = 2
#: It is enough to have this many cells across the spread of the next state over all plants.
_CELLS_PER_SPREAD = 32
#: Away from the steady state, the other states drive a state too. They are taken to be this share
#: of the box away.
_TYPICAL_ERROR = 0.25
#: These floors keep the numbers of cells finite for a state that does not move or spread.
_MIN_STEP = 1e-9
_MIN_SPREAD = 1e-6
#: A mode with a larger duty ratio than this counts as used, and so is on for at least one sample.
_MIN_DUTY = 0.05


class FoundShield(NamedTuple):
    """A shield, and what is poor about it. The checker gives its excess between samples."""

    shield: Shield
    fault: str | None
    excess: dict[str, float] | None = None


class Layout(NamedTuple):
    """The size of a shield's tables."""

    lines: int  # of readings, at most
    blocks: int = 0  # with a timer, along each line
    band_of: Ints | None = None  # with a timer, each mode's band


def build_shield(
    operating: OperatingPoints, layouts: Sequence[Layout], period: float, jumps: bool = True
) -> FoundShield:
    """Find a shield, with the first of the ``layouts`` that gives a good one.

    ``period`` is the switching period in samples, which sets the ripple that should be SAFE.
    Without ``jumps``, the conditions hold still through each sample.
    """
    step_sizes = _step_sizes(operating)
    wanted = _ripple_extremes(operating, period)
    found = []
    for layout in layouts:
        enclosure = enclose(operating.family, jumps=jumps, band_of=layout.band_of)
        shield = _find(enclosure, step_sizes, layout)
        found.append(FoundShield(shield, _describe_fault(operating, shield, wanted)))
        if not found[-1].fault:
            break
    return max(found, key=lambda one: (not one.fault, one.shield.coverage))


def checked(problem: Problem, found: FoundShield) -> FoundShield:
    """The same shield if the checker passes it, and otherwise one that never answers SAFE."""
    if (check := check_shield(problem, found.shield)).valid:
        return found._replace(excess=check.excess)
    return FoundShield(
        replace(found.shield, start=np.full_like(found.shield.start, EMPTY_RUN)),
        f"The checker rejected the shield ({check.message}), so NOTHING IS PROVEN; please report "
        "this with the problem file",
    )


def slow_axis(operating: OperatingPoints) -> int:
    """The state along which the shield's lines run."""
    return _slowest(operating.problem, _step_sizes(operating))


def _slowest(problem: Problem, step_sizes: Floats) -> int:
    """A current that stops needs a line of its own at zero, so another state is preferred."""
    stops = may_rest_at_zero(problem)
    return int((step_sizes + stops).argmin())


def _step_sizes(operating: OperatingPoints) -> Floats:
    """About how far (n,) each state can move in one sample, as a share of its range."""
    n = len(operating.extent)
    from_switching = np.abs(operating.steady_response[..., :n]).max(axis=(0, 1))
    coupling = np.abs(operating.node_models[:, :, :n, 1:]).max(axis=(0, 1)).sum(axis=1)
    return from_switching + coupling * _TYPICAL_ERROR + _MIN_STEP


def _ripple_extremes(operating: OperatingPoints, period: float) -> Floats:
    """The states (V, K, n) at the ends of the ripple around each node's steady state."""
    x, duty = operating.steady
    if operating.problem.timer:  # the shield then follows the ripple within the sample itself
        return operating.physical_state(x[:, None])
    drift = operating.steady_response[..., : len(operating.extent)]
    samples_on = np.maximum(duty * period, duty > _MIN_DUTY)
    amplitude = drift * samples_on[..., None] / 2
    return operating.physical_state(x[:, None] + np.hstack([amplitude, -amplitude]))


def _describe_fault(operating: OperatingPoints, shield: Shield, wanted: Floats) -> str | None:
    """What is poor about a shield, which should hold the ``wanted`` states (V, K, n) at each node.

    A timer's shield should also allow the steady mode there.
    """
    if not shield.coverage:
        return "NOTHING IS PROVEN, so the regulator never answers SAFE"
    nodes, count, n = wanted.shape
    mode = operating.steady.duty.argmax(axis=1).repeat(count)
    inside = shield.starts_safely(wanted.reshape(-1, n), mode).reshape(nodes, count).all(axis=1)
    if inside.all():
        is_good = shield.coverage >= _LOW_COVERAGE
        return (
            None if is_good else f"The regulator is SAFE on only {shield.coverage:.1%} of the box"
        )
    where = operating.describe(int(np.argmin(inside)))
    return (
        f"At {where} the steady state with its ripple is not SAFE, so the shield may hold the "
        "output off its reference"
    )


def _find(enclosure: Enclosure, step_sizes: Floats, layout: Layout) -> Shield:
    """Choose the grids, and solve the game on them.

    The lines run along the slowest state, because it needs the finest cells and those along a line
    cost next to nothing. Of the other states too, the slower ones get more cells.
    """
    problem = enclosure.problem
    axis = _slowest(problem, step_sizes)
    weights = np.delete(step_sizes, axis) ** -0.5
    along = int(np.clip(_CELLS_PER_STEP_ALONG / step_sizes[axis], *_CELL_BOUNDS_ALONG))
    coarse = np.minimum(spread_cells(layout.lines, weights), _MAX_READING_CELLS).astype(int)
    stride = 1
    if problem.timer:
        stride = 1 << (min(along, _MOST_PULSE_CELLS_ALONG) // layout.blocks).bit_length() - 1
        along = layout.blocks * stride
        merged = np.maximum(np.round(_PULSE_LINES / coarse), _LEAST_MERGED).astype(int)
        merged = merged if len(weights) == 1 else np.full_like(merged, _MERGED_OF_SEVERAL)
        max_sweeps = _PULSE_SWEEPS
    else:
        runs_per_line = enclosure.bands ** (1 + problem.hardware.delay)
        cap = np.clip(_CELLS_PER_STEP_ACROSS * weights**2, *_CAP_BOUNDS_ACROSS)
        fine = np.minimum(spread_cells(_MAX_RUNS / runs_per_line, weights), cap).astype(int)
        fine = np.minimum(fine, np.delete(_useful_cells(enclosure), axis))
        coarse = np.minimum(coarse, fine)
        merged = np.maximum(np.round(fine / coarse), 1).astype(int)
        max_sweeps = _MAX_VISITS // (runs_per_line * int(fine.prod()))

    def grid(across: Ints) -> Grid:
        return Grid(problem.lower, problem.upper, tuple(np.insert(across, axis, along).tolist()))

    scaling = design_scaling(problem) if is_sensed(problem) else None
    return find_shield(
        enclosure, grid(coarse * merged), grid(coarse), axis, max_sweeps, stride, scaling
    )


def _useful_cells(enclosure: Enclosure) -> Ints:
    """The number of cells (n,) along each state beyond which finer ones do not help.

    If the plants of the family disagree widely on a state's next value, fine cells prove no more,
    and the game has to visit every one of them in each image.
    """
    problem = enclosure.problem
    middle = (problem.upper + problem.lower)[None] / 2
    none = np.zeros(len(problem.lower))
    moves = enclosure.moves(middle, none, slack=-problem.hardware.disturbance)
    spread = moves.reshape(len(moves), 2, -1).sum(axis=1).min(axis=0)
    share = np.fmin(spread / (problem.upper - problem.lower), 1)
    return (_CELLS_PER_SPREAD / np.maximum(share, _MIN_SPREAD)).astype(np.int64)
