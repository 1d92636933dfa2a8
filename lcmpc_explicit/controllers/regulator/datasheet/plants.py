"""The true plants on a regulator's bench: one plant of the family for each of M runs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.waveform import Player, breaks_limits, first_positions, usual_probes
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.conduction import breaks_conduction
from lcmpc_explicit.problem.hardware import quantise

#: The conditions of the stretch before, and the share of the first sample for which they still act.
Jump = tuple[Floats, float]


class Within(NamedTuple):
    """What happened in one sample. Without a timer, only its ends are looked at."""

    error: (
        Floats  # (M, ny): each output less its reference, at the start or with a timer on average
    )
    lowest_error: Floats  # (M, ny)
    highest_error: Floats  # (M, ny)
    breaks: Bools  # (M,): whether it broke [conduction], or with a timer a constraint
    stopped: Bools  # (M,): whether a diode stopped a current
    extremes: Floats  # (2 or 0, n): the least and the most of each state, over all runs


class _Plants:
    """The plants with the conditions and parts of ``points``."""

    within: Within  # of the last sample

    def __init__(self, problem: Problem, points: Floats, jump: Jump | None) -> None:
        self._problem = problem
        self._family = family = family_of(problem)
        self._points = points
        self._instant = jump[1] if jump else 0.0
        # The parts change at the sample, so only the conditions are those of the stretch before.
        is_condition = np.arange(points.shape[1]) < family.conditions
        before = np.where(is_condition, jump[0], points) if jump else points
        self._distinct, which = distinct_rows(np.vstack([before, points]))
        self._which_before, self._which = which.reshape(2, -1)
        self._sensors = family.sensors_at(self._distinct)
        self._position_of = first_positions(problem)

    def new_conditions(self, step: int) -> Floats | None:
        return None if step else self._points[:, : self._family.conditions]

    def measure(self, step: int, x: Floats, mode: Ints, error: Floats) -> Floats:
        if self._problem.sensors:
            rows = self._sensors[
                self._which if step else self._which_before, self._position_of[mode]
            ]
            x = np.einsum("kij,kj->ki", rows[..., :-1], x) + rows[..., -1]
        return quantise(self._problem.hardware.adc, x + error)


class HeldPlants(_Plants):
    """Without a timer."""

    def __init__(self, problem: Problem, points: Floats, jump: Jump | None) -> None:
        super().__init__(problem, points, jump)
        plants = self._family.plants(self._distinct).take(self._which)
        self._conduction = self._family.conduction_at(self._distinct)
        # These rows give the next state, and then each output less its reference.
        # Their first axis is over both the runs and the modes, as one index is quicker than two.
        self._slopes = np.concatenate(np.concatenate([plants.A, plants.C], axis=2))
        self._offsets = np.concatenate(np.dstack([plants.b, plants.d - plants.reference[:, None]]))
        self._first_rows = np.arange(len(points)) * len(problem.plant.A)
        self._none = np.zeros(len(points), bool)

    def advance(self, step: int, x: Floats, phase: Ints, mode: Ints) -> Floats:
        n = x.shape[1]
        own = self._first_rows + mode
        found = np.einsum("kij,kj->ki", self._slopes.take(own, 0), x) + self._offsets.take(own, 0)
        end = self._through_jump(x, mode) if self._instant and step == 0 else found[:, :n]
        breaks = self._none
        if self._conduction.size:
            breaks = breaks_conduction(self._conduction, x, end, (self._which, mode))
        error = found[:, n:].astype(np.float32)
        self.within = Within(error, error, error, breaks, self._none, x[:0])
        return end

    def _through_jump(self, x: Floats, mode: Ints) -> Floats:
        for which, share in ((self._which_before, self._instant), (self._which, 1 - self._instant)):
            plants = self._family.plants(self._distinct, share)
            x = np.einsum("kij,kj->ki", plants.A[which, mode], x) + plants.b[which, mode]
        return x


class PulsedPlants(_Plants):
    """With a timer. The dead time delays the rising edges of some runs, and the others' falling."""

    def __init__(self, problem: Problem, points: Floats, jump: Jump | None) -> None:
        super().__init__(problem, points, jump)
        family, n = self._family, len(problem.lower)
        rows = family.rows_at(self._distinct)
        errors = rows[:, :, n:].copy()
        errors[..., -1] -= family.reference(self._distinct)[:, None]
        probes = usual_probes(problem, errors, family.conduction_at(self._distinct))
        self._player = Player(problem, rows[:, :, :n], probes)
        self._falls_late = np.random.default_rng(0).random(len(points)) < 1 / 2

    def advance(self, step: int, x: Floats, phase: Ints, mode: Ints) -> Floats:
        problem = self._problem
        ny, n = len(problem.plant.outputs), x.shape[1]
        instant = 0 if step else self._instant
        pieces = [(self._which_before, (0, instant))] * bool(instant) + [
            (self._which, (instant, 1))
        ]
        played = []
        for which, span in pieces:
            played.append(self._player.play(x, which, mode, self._falls_late, span))
            x = played[-1].x
        first, last = played[0], played[-1]
        low, high = np.minimum(first.low, last.low)[:, 0], np.maximum(first.high, last.high)[:, 0]
        mean = np.sum([one.mean[:, 0, :ny] for one in played], axis=0)
        least, most = low[:, ny : ny + n], high[:, ny : ny + n]
        breaks = breaks_limits(problem, low, high)
        mean, lowest, highest = (
            part.astype(np.float32) for part in (mean, low[:, :ny], high[:, :ny])
        )
        extremes = np.array([least.min(axis=0), most.max(axis=0)])
        self.within = Within(mean, lowest, highest, breaks, first.stopped | last.stopped, extremes)
        return x


def distinct_rows(points: Floats) -> tuple[Floats, Ints]:
    """The distinct rows of ``points``, and for each point the index of its row."""
    if not points.shape[1]:
        return points[:1], np.zeros(len(points), int)
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    return distinct, which.ravel()  # numpy 2.0 gives the inverse a second axis
