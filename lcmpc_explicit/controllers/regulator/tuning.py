"""Set by simulation what linear theory leaves open: two knobs, and the prices of switching."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.regulator.bench import SteadyFigures, run_plants
from lcmpc_explicit.controllers.regulator.gains import Knobs, derive, switching_dues
from lcmpc_explicit.controllers.regulator.operating import Operating
from lcmpc_explicit.controllers.regulator.optimum import solve_table
from lcmpc_explicit.controllers.regulator.regulator import Regulator
from lcmpc_explicit.controllers.regulator.shield import Shield
from lcmpc_explicit.controllers.regulator.step import Stepper

_FIRST = Knobs(damping=0.06, agility=0.12)
_FACTORS = Knobs(damping=2.5, agility=2.0)
# Shares of the limit on the switching frequency; plants that are not tried may switch more.
_AIM, _MOST, _LAST = 0.91, 0.95, 0.965
_MOST_STEPS = 4000  # of one stretch of a trial
_STEADY_WORK = 500_000  # samples that one steady trial simulates, about


class Tuned(NamedTuple):
    """A regulator, and the worst of what it did in steady state."""

    regulator: Regulator
    worst: SteadyFigures


class _Trial(NamedTuple):
    knobs: Knobs
    tuned: Tuned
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

    def tune(self) -> Tuned:
        """Move one knob at a time while that pays, and then make sure of the frequency."""
        best = self._try(_FIRST, np.ones(len(self._operating.around)), 5)
        for name, factor in _FACTORS._asdict().items():
            for direction in (1 / factor, factor):
                began = best
                for _ in range(5):
                    knobs = best.knobs._replace(**{name: getattr(best.knobs, name) * direction})
                    if (trial := self._try(knobs, best.markup, 3)).loss > 0.97 * best.loss:
                        break
                    best = trial
                if best is not began:
                    break
        regulator = self._choose_prices(best.tuned.regulator, 7, 0.9).regulator
        rng, shape = (
            np.random.default_rng(0),
            (*self._operating.around.shape, len(self._operating.regions)),
        )

        def run_all(regulator: Regulator) -> SteadyFigures:
            reaches = 1.0, rng.random(shape), np.minimum(2 * rng.random(shape), 1)
            found = zip(*(self._run_steady(regulator, reach) for reach in reaches), strict=True)
            return SteadyFigures(*(np.max(part, axis=0) for part in found))

        for _ in range(4):  # a region's own plants may spend time in its neighbours
            if not (over := run_all(regulator).frequency > _LAST * self._frequency).any():
                break
            regulator = self._priced(regulator, regulator.regions.price * np.where(over, 1.15, 1))
        gains = regulator.gains._replace(dues=switching_dues(self._problem))
        regulator = replace(regulator, gains=gains)
        return Tuned(regulator, _worst(run_all(regulator)))

    def _try(self, knobs: Knobs, markup: Floats, rounds: int) -> _Trial:
        gains, regions, timing = derive(self._operating, self._period, knobs, self._cells)
        guess = Regulator(
            self._shield,
            gains,
            regions._replace(price=regions.price * markup),
            timing,
            np.empty(0, np.int8),
        )
        tuned = self._choose_prices(guess, rounds, 0.75)
        loss = self._loss(tuned)
        self._say(
            f"tuning: damping {knobs.damping:.2g}, agility {knobs.agility:.2g}, loss {loss:.3g}"
        )
        return _Trial(knobs, tuned, loss, tuned.regulator.regions.price / regions.price)

    def _choose_prices(self, regulator: Regulator, rounds: int, reach: float) -> Tuned:
        """Bracket each region's price, and keep the one of least ripple within the frequency."""
        price = regulator.regions.price
        low, high, tried, scores = price / 1e3, price * 1e3, [], []
        for _ in range(rounds):
            priced = self._priced(regulator, price)
            figures = self._run_steady(priced, reach)
            use = figures.frequency / self._frequency
            # The shield may force more switching than any price can prevent.
            ripple = ((figures.ripple + 2 * figures.mean_error) / self._operating.size).max(axis=1)
            scores.append(ripple * np.where(use > _MOST, 10 * use**8, 1))
            tried.append((price, priced.mode, *figures))
            low, high = np.where(use > _MOST, price, low), np.where(use > _MOST, high, price)
            # As with a hysteresis band, the period grows with a root of the price.
            guess = price * np.clip(
                (use / _AIM) ** 2.5 * np.where(use > _MOST, 1.05, 0.85), 0.25, 6
            )
            price = np.where((low < guess) & (guess < high), guess, np.sqrt(low * high))
        chosen = np.argmin(scores, axis=0), np.arange(len(price))
        price, mode, *parts = (np.array(part)[chosen] for part in zip(*tried, strict=True))
        regulator = replace(regulator, regions=regulator.regions._replace(price=price), mode=mode)
        return Tuned(regulator, _worst(SteadyFigures(*parts)))

    def _priced(self, regulator: Regulator, price: Floats) -> Regulator:
        regions = regulator.regions._replace(price=price)
        mode = solve_table(
            self._problem, regions, regulator.timing.horizon, regulator.gains, self._jobs
        )
        return replace(regulator, regions=regions, mode=mode)

    def _starts(self, shares: Floats, x: Floats, corners: int) -> tuple[Floats, Floats]:
        """The plants at these conditions with corners of the tolerances, and a state for each."""
        operating = self._operating
        points = operating.family.with_parts(operating.values(shares), corners)
        x = self._problem.lower + x * operating.extent
        return x.repeat(points.shape[1], axis=0), points.reshape(-1, points.shape[2])

    def _run_steady(self, regulator: Regulator, reach: float | Floats) -> SteadyFigures:
        """Each region's worst figures, at its centre and ``reach`` of the way to each corner."""
        operating, window = self._operating, int(80 * self._period)
        centres = operating.around[:, -1:]
        shares = np.concatenate(
            reach * operating.nodes[operating.around] + (1 - reach) * operating.nodes[centres]
        )
        x: Floats = (
            np.concatenate(operating.steady[0][operating.around] + operating.steady[0][centres]) / 2
        )
        steps = min(regulator.timing.settling, _MOST_STEPS) + window
        x, points = self._starts(shares, x, max(2, _STEADY_WORK // (steps * len(x))))
        traces = run_plants(
            self._problem, Stepper(self._problem, regulator), x, points[None], [steps]
        )
        count = len(operating.around)
        return SteadyFigures(
            *(
                np.abs(part).reshape(count, -1, *part.shape[1:]).max(axis=1)
                for part in traces.steady(window)
            )
        )

    def _loss(self, tuned: Tuned) -> float:
        """Ripple, error and the answer to a step of each range, as shares of the reference."""
        operating, problem, size, (regulator, worst) = (
            self._operating,
            self._problem,
            self._operating.size,
            tuned,
        )
        corners, family = (operating.nodes % 1 == 0).all(axis=1), operating.family
        x, points = self._starts(operating.nodes[corners], operating.steady[0][corners], 8)
        stepped = np.tile(points, (max(family.conditions, 1), 1, 1))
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
        answer = after.max(axis=0) + np.maximum(after - 0.01, 0).sum(axis=0) / (20 * self._period)
        loss = (
            np.sqrt(np.mean(answer**2))
            + (4 * worst.ripple / size).max()
            + (4 * worst.mean_error / size).max()
        )
        for figure, limit in (
            (worst.ripple, problem.max_ripple),
            (worst.mean_error, problem.max_error),
        ):
            loss *= 1 if limit is None else max((figure / limit / 0.85).max(), 1) ** 2
        return float(loss * max(worst.frequency / self._frequency, 1))


def _worst(figures: SteadyFigures) -> SteadyFigures:
    return SteadyFigures(*(part.max(axis=0) for part in figures))
