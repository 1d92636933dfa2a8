"""Build a regulator for a timer within a flash budget, and tune it by simulation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.datasheet.bench import Traces, run_plants
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.form import Form
from lcmpc_explicit.controllers.regulator.pulses.bands import choose_bands, most_rules
from lcmpc_explicit.controllers.regulator.pulses.gains import Designer, PulseParameters
from lcmpc_explicit.controllers.regulator.pulses.regulator import PulseRegulator
from lcmpc_explicit.controllers.regulator.shield.proof import Shield, empty_shield
from lcmpc_explicit.controllers.regulator.shield.search import (
    Layout,
    slow_axis,
)
from lcmpc_explicit.controllers.regulator.step.flash import WORD, flash_budget, require_fit
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import Problem, patterns_of

#: The layouts of the shield to try in turn. Each has the most bands, the cells that the slow state
#: gets as a share of an even division, and its share of the flash. More bands are narrower, so the
#: proof assumes less of a pulse, but its time grows with their square. The second layout is for
#: limits that leave the current little room, and pays for that with a coarse slow state.
_LAYOUTS = ((18, 0.62, 1.0), (26, 0.28, 1.0))
#: With more states the cells are so coarse that it matters where their edges fall. A finer grid can
#: then prove less, so two sizes are tried, and the quicker one comes first.
_LAYOUTS_OF_MORE_STATES = ((22, 0.4, 0.78), (22, 0.4, 1.0))
#: The coarsest useful shield has this many cells of readings along each axis, on average. More
#: lines than the second number only make the proof slower.
_MIN_CELLS_PER_AXIS = 10
_MOST_LINES_PER_AXIS = 100
#: The block that holds a limit allows little. So at least this many lie between it and the output.
_BLOCKS_TO_LIMIT = 1.3
#: Tuning can add a few gains to the step, so this many bytes are kept for them.
_SPARE_BYTES = 300

#: The search starts here, and multiplies or divides one parameter by its factor in each move.
_INITIAL = PulseParameters(energy_weight=0.2, input_weight=0.3, correction=0.25)
_FACTORS = PulseParameters(energy_weight=2.5, input_weight=4, correction=1.7)
_MAX_MOVES = 4
_MAX_ROUNDS = 2
#: A move must bring the loss down to this share, because a smaller gain may be only noise.
_REQUIRED_IMPROVEMENT = 0.99
#: A trial has this many corners of the tolerances, and settles for at most this many samples.
_CORNERS = 4
_MAX_SETTLING = 1000
#: A steady state is measured over this many samples.
_WINDOW = 120
#: In the loss, a step response costs its peak, plus its area outside this band spread over this
#: many samples. The area makes a slow recovery count.
_RECOVERY_BAND = 0.005
_RECOVERY_SAMPLES = 50
#: Ripple and mean error are always present, so they count this many times as much as a step's peak.
_STEADY_WEIGHT = 16
_LEANING = 8


class PulseForm(Form):
    """The form for a timer."""

    regulator = PulseRegulator
    proof_work, tuning_work = (7e6, 8), (8e6, 2)

    def __init__(self, design: Design, operating: OperatingPoints, max_bytes: int | None) -> None:
        problem = design.problem
        patterns = patterns_of(problem)
        assert patterns is not None
        n = len(problem.lower)
        self._operating, self._max_bytes = operating, max_bytes
        self._designer = Designer(operating, patterns)
        choices = _LAYOUTS if n <= 2 else _LAYOUTS_OF_MORE_STATES
        band_of = choose_bands(patterns, choices[0][0])
        unshielded = self._designer.regulator(
            empty_shield(problem, band_of, operating.scaling), _INITIAL
        )
        overhead = unshielded.flash_bytes() + _SPARE_BYTES
        least = _shield_bytes(problem, band_of, _MIN_CELLS_PER_AXIS ** (n - 1), _MIN_CELLS_PER_AXIS)
        self.budget = flash_budget(problem, max_bytes, overhead + least)
        room = self.budget - overhead
        self.layouts = [
            _layout(operating, choose_bands(patterns, most), share, int(used * room))
            for most, share, used in choices
        ]

    @staticmethod
    def period(design: Design) -> float:
        return 1

    def tune(self, shield: Shield, jobs: int, say: Callable[[str], object]) -> PulseRegulator:
        regulator = _tune(self._operating, self._designer, shield, say)
        require_fit(regulator.flash_bytes(), self._max_bytes)
        return regulator


def _shield_bytes(problem: Problem, band_of: Ints, lines: int, blocks: int) -> int:
    """For each band in force, a block takes a byte, and a line four for its starts."""
    bands, patterns = int(band_of.max()) + 1, patterns_of(problem)
    assert patterns is not None
    return (
        bands**problem.hardware.delay * lines * (blocks + WORD)
        + most_rules(patterns, bands) * bands
    )


def _layout(operating: OperatingPoints, band_of: Ints, share: float, room: int) -> Layout:
    """The layout that fits in ``room`` bytes, whose slow state has this ``share`` of the cells."""
    problem, n = operating.problem, len(operating.extent)
    steady = operating.steady.x[:, slow_axis(operating)]
    clearance = max(min(steady.min(), 1 - steady.max()), 1 / _MOST_LINES_PER_AXIS)
    rules = _shield_bytes(problem, band_of, 0, 0)
    cells = max(room - rules, 0) / (band_of.max() + 1) ** problem.hardware.delay
    wanted = max(cells ** (1 / n) * share, _BLOCKS_TO_LIMIT / clearance)
    blocks = math.ceil(min(wanted, _MOST_LINES_PER_AXIS, max(cells ** (1 / n), 1)))
    lines = np.clip(cells // (blocks + WORD), 1, _MOST_LINES_PER_AXIS ** (n - 1))
    return Layout(int(lines), blocks, band_of)


def _tune(
    operating: OperatingPoints, designer: Designer, shield: Shield, say: Callable[[str], object]
) -> PulseRegulator:
    """Move one parameter after another, for as long as that lowers the loss."""
    shares = _trial_steps(operating)
    losses: dict[tuple[float, ...], float] = {}

    def loss_of(parameters: PulseParameters) -> float:
        key = tuple(np.round(np.log(parameters), 6))
        if key not in losses:
            losses[key] = _loss(operating, designer.regulator(shield, parameters), shares)
            words = (
                f"{name.replace('_', ' ')} {value:.2g}"
                for name, value in parameters._asdict().items()
            )
            say(f"tuning: {', '.join(words)}, loss {losses[key]:.3g}")
        return losses[key]

    best = _INITIAL
    for _, (name, factor), power in itertools.product(
        range(_MAX_ROUNDS), _FACTORS._asdict().items(), (-1, 1)
    ):
        for _ in range(_MAX_MOVES):
            moved = best._replace(**{name: getattr(best, name) * factor**power})
            if not loss_of(moved) < _REQUIRED_IMPROVEMENT * loss_of(best):
                break
            best = moved
    return designer.regulator(shield, best)


def _trial_steps(operating: OperatingPoints) -> Floats:
    """The conditions (2, runs, k) before and after a step, as shares of their ranges.

    From each corner, each range steps to its middle, and from there it steps back.
    """
    k = operating.family.conditions
    corners = operating.nodes[(operating.nodes % 1 == 0).all(axis=1)]
    stepped = np.flatnonzero(~operating.is_set_point)
    middles = [np.where(np.arange(k) == c, 1 / 2, corners) for c in stepped] or [corners]
    there = np.array([np.tile(corners, (len(middles), 1)), np.concatenate(middles)])
    return np.concatenate([there, there[::-1]], axis=1)


def _run(
    operating: OperatingPoints, regulator: PulseRegulator, shares: Floats, lengths: list[int]
) -> Traces:
    """Settle at the first of the conditions ``shares`` (stretches, runs, k), and run on."""
    problem = operating.problem
    points = np.array(
        [operating.family.with_parts(operating.values(one), _CORNERS) for one in shares]
    )
    nearest = np.linalg.norm(shares[0][:, None] - operating.nodes, axis=2).argmin(axis=1)
    nearest = nearest.repeat(points.shape[2])
    settling = min(regulator.timing.settling, _MAX_SETTLING)
    return run_plants(
        problem,
        Stepper(regulator),
        operating.physical_state(operating.steady.x[nearest]),
        points.reshape(len(shares), len(nearest), -1),
        [settling + lengths[0], *lengths[1:]],
        noise="extreme",
        applied=operating.steady.duty[nearest].argmax(axis=1),
    )


def _loss(operating: OperatingPoints, regulator: PulseRegulator, shares: Floats) -> float:
    """The step response, ripple and mean error per unit, with a penalty for broken limits."""
    scale = operating.output_scale
    after = min(regulator.timing.settling, _MAX_SETTLING)
    traces = _run(operating, regulator, shares, [_WINDOW, after])
    steady = traces.steady(_WINDOW, before=after)
    error = np.abs(traces.error[-after:] / scale).max(axis=2)
    area = np.maximum(error - _RECOVERY_BAND, 0).sum(axis=0)
    step_cost = error.max(axis=0) + area / _RECOVERY_SAMPLES
    steady_cost = ((steady.ripple + np.abs(steady.mean_error)) / scale).max(axis=1)
    # The worst run's figure is too noisy to compare. This mean leans towards it, and is smooth.
    leaning_mean = np.mean(steady_cost**_LEANING) ** (1 / _LEANING)
    loss = np.sqrt(np.mean(step_cost**2)) + _STEADY_WEIGHT * leaning_mean
    return float(np.nan_to_num(loss * steady.worst().penalty(operating.problem), nan=np.inf))
