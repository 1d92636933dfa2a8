"""Set by simulation what linear theory leaves open: two knobs, and the prices of switching."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.certify.shield import Shield
from lcmpc_explicit.regulator.bench import SteadyFigures, run_plants
from lcmpc_explicit.regulator.gains import Knobs, derive
from lcmpc_explicit.regulator.operating import Operating
from lcmpc_explicit.regulator.optimum import solve_table
from lcmpc_explicit.regulator.regulator import Regulator
from lcmpc_explicit.regulator.step import Stepper

_FIRST = Knobs(damping=0.06, agility=0.12)
_FACTORS = Knobs(damping=3.0, agility=2.0)
_AIM, _MOST = 0.88, 0.95  # of the limit on the switching frequency; other plants may switch more
_MOST_STEPS = 4000  # of one stretch of a trial


class _Trial(NamedTuple):
    knobs: Knobs
    regulator: Regulator
    loss: float
    markup: Floats  # (c,): the prices over their first guess


class Tuner:
    """``frequency`` is the most that any plant of the family is to switch at, in Hz."""

    def __init__(
        self,
        operating: Operating,
        shield: Shield,
        frequency: float,
        cells: int,
        jobs: int,
        say: Callable[[str], None],
    ) -> None:
        self._operating, self._problem, self._shield = operating, operating.problem, shield
        self._frequency, self._cells, self._jobs, self._say = frequency, cells, jobs, say
        self._period = max(2.0, 1 / (_AIM * frequency * self._problem.plant.sample_time))

    def tune(self) -> Regulator:
        """Move one knob at a time while that pays, and then make sure of the frequency."""
        best = self._try(_FIRST, np.ones(len(self._operating.around)), 4)
        for name, factor in _FACTORS._asdict().items():
            for direction in (1 / factor, factor):
                began = best
                for _ in range(4):
                    knobs = best.knobs._replace(**{name: getattr(best.knobs, name) * direction})
                    if (trial := self._try(knobs, best.markup, 2)).loss > 0.98 * best.loss:
                        break
                    best = trial
                if best is not began:
                    break
        return self._raise_prices(best.regulator)

    def _try(self, knobs: Knobs, markup: Floats, rounds: int) -> _Trial:
        gains, regions, timing = derive(self._operating, self._period, knobs, self._cells)
        regulator = Regulator(self._shield, gains, regions, timing, np.empty(0, np.int8))
        for left in range(rounds, 0, -1):
            regulator = self._priced(regulator, regions.price * markup)
            steady, use = self._run_steady(regulator, 2)
            if left > 1:  # as with a hysteresis band, the period grows with the root of the price
                markup = np.clip(markup * np.clip((use / _AIM) ** 2.5, 0.25, 6), 0.02, 1e3)
        loss = self._loss(regulator, steady, use)
        self._say(
            f"trying damping {knobs.damping:.2g} and agility {knobs.agility:.2g}: loss {loss:.3g}"
        )
        return _Trial(knobs, regulator, loss, markup)

    def _raise_prices(self, regulator: Regulator) -> Regulator:
        """Where raising a price ten times over does not help, it is the shield that switches."""
        least = np.inf, regulator
        for _ in range(12):
            use = self._run_steady(regulator, 16)[1]
            if use.max() < least[0] - 0.01:
                least = use.max(), regulator
            if use.max() <= _MOST:
                return regulator
            factor = np.where(use > _MOST, np.clip((use / _MOST) ** 3, 1.2, 2), 1)
            regulator = self._priced(regulator, regulator.regions.price * factor)
        return least[1]

    def _priced(self, regulator: Regulator, price: Floats) -> Regulator:
        regions = regulator.regions._replace(price=price)
        mode = solve_table(
            self._problem, regions, regulator.timing.horizon, regulator.gains.cell_of, self._jobs
        )
        return replace(regulator, regions=regions, mode=mode)

    def _starts(self, nodes: Floats, corners: int) -> tuple[Floats, Floats]:
        """The plants of these nodes with corners of the tolerances, and their steady states."""
        operating = self._operating
        points = operating.family.with_parts(operating.values(operating.nodes[nodes]), corners)
        x = self._problem.lower + operating.steady[0][nodes] * operating.extent
        return x.repeat(points.shape[1], axis=0), points.reshape(-1, points.shape[2])

    def _run_steady(self, regulator: Regulator, corners: int) -> tuple[SteadyFigures, Floats]:
        """The figures at every node, and the most that each region uses of the frequency."""
        nodes, window = np.arange(len(self._operating.nodes)), int(60 * self._period)
        x, points = self._starts(nodes, corners)
        steps = min(regulator.timing.settling, _MOST_STEPS) + window
        steady = run_plants(
            self._problem, Stepper(self._problem, regulator), x, points[None], [steps]
        ).steady(window)
        use = steady.frequency.reshape(len(nodes), -1).max(axis=1) / self._frequency
        return steady, use[self._operating.around].max(axis=1)

    def _loss(self, regulator: Regulator, steady: SteadyFigures, use: Floats) -> float:
        """Shares of the reference, added up: what a data sheet would show, at its worst."""
        operating, problem, size = self._operating, self._problem, self._operating.size
        x, points = self._starts(np.flatnonzero((operating.nodes % 1 == 0).all(axis=1)), 2)
        family, k = operating.family, operating.family.conditions
        # Each condition steps to the other end of its range.
        stepped = np.tile(points, (max(k, 1), 1, 1))
        for c in np.flatnonzero(~operating.is_set_point):
            stepped[c, :, c] = np.where(
                points[:, c] < (family.lower[c] + family.upper[c]) / 2,
                family.upper[c],
                family.lower[c],
            )
        points, x = np.tile(points, (len(stepped), 1)), np.tile(x, (len(stepped), 1))
        steps, stepper = min(regulator.timing.settling, _MOST_STEPS), Stepper(problem, regulator)
        traces = run_plants(
            problem, stepper, x, np.array([points, stepped.reshape(points.shape)]), [steps, steps]
        )
        after = np.abs(traces.smoothed(round(self._period))[steps:] / size).max(axis=2)
        area = np.maximum(after - 0.01, 0).sum(axis=0).max() / (20 * self._period)
        ripple, mean = (np.abs(figure).max(axis=0) for figure in (steady.ripple, steady.mean_error))
        loss = (
            np.abs(traces.error[steps:] / size).max()
            + area
            + (2 * ripple / size).max()
            + (5 * mean / size).max()
        )
        for figure, limit in ((ripple, problem.max_ripple), (mean, problem.max_error)):
            loss *= 1 if limit is None else max((figure / limit / 0.85).max(), 1) ** 2
        return float(loss * max(use.max() / 1.1, 1))
