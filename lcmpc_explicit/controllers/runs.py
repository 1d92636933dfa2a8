"""Many closed-loop runs of one law on a bench, and what became of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.law import Law, Status
from lcmpc_explicit.controllers.loop import SelfStartingLoop, close_loop
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.controllers.waveform import first_positions
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.model import quadratic
from lcmpc_explicit.problem import conduction_of
from lcmpc_explicit.problem.conduction import breaks_conduction

_BAND = 0.01  # of each state's range: within this of the cycle, a run has settled
_LONGEST_PERIOD = 64  # samples; modes that repeat only after more than this count as not repeating


@dataclass(frozen=True)
class Runs:
    """M runs of K steps. A run that is left without a mode stops; NaN and -1 fill the rest."""

    design: Design
    states: Floats  # (M, K + 1, n)
    phases: Ints  # (M, K + 1)
    modes: Ints  # (M, K)
    status: Ints  # (M, K)

    @cached_property
    def error(self) -> Floats:
        """The deviation from the cycle, shape (M, K + 1, n)."""
        return self.states - self.design.cycle.states[self.phases]

    @property
    def stopped(self) -> Bools:
        """Which runs were left without a mode."""
        return self.modes[:, -1] < 0

    @property
    def violated(self) -> Bools:
        """Which runs broke a constraint after their first state, or ``[conduction]``."""
        problem, x = self.design.problem, self.states[:, 1:]
        outside = ((x < problem.lower) | (x > problem.upper)).any(axis=(1, 2))
        if problem.conduction:
            ends, position = (self.states[:, :-1], x), first_positions(problem)[self.modes]
            outside |= breaks_conduction(conduction_of(problem), *ends, position).any(axis=1)
        return np.asarray(outside | (x @ problem.H.T > problem.h).any(axis=(1, 2)))

    @property
    def locked(self) -> Bools:
        """Which runs applied nothing but the cycle's modes through their last quarter."""
        tail = max(self.modes.shape[1] // 4, self.design.problem.period)
        own = self.design.cycle.modes[self.phases[:, :-1]]
        return (self.modes == own)[:, -tail:].all(axis=1)

    @property
    def settling(self) -> Floats:
        """The step from which each run stays near the cycle; inf if it ends away from it."""
        problem = self.design.problem
        near = (np.abs(self.error) <= _BAND * (problem.upper - problem.lower)).all(axis=2)
        return settled_from(np.asarray(near))

    @property
    def cost(self) -> Floats:
        """Each run's summed stage cost; inf if it stopped."""
        problem, u = self.design.problem, self.design.problem.plant.u
        du = u[self.modes] - u[self.design.cycle.modes[self.phases[:, :-1]]]
        stage = quadratic(problem.Q, self.error[:, :-1]) + quadratic(problem.R, du)
        return np.where(self.stopped, np.inf, stage.sum(axis=1))


def settled_from(near: Bools) -> Floats:
    """The first step from which ``near`` (..., K) stays true; inf if it ends false."""
    # Counted from the end, this marks the last step that is not near and every step before it.
    unsettled = np.cumsum(~near[..., ::-1], axis=-1) > 0
    return np.where(near[..., -1], unsettled.sum(axis=-1), np.inf)


def run_loops(law: Law, bench: Bench, x: Floats, phase: Ints, steps: int) -> Runs:
    """Run ``law`` from M starts."""
    states = np.full((len(x), steps + 1, x.shape[1]), np.nan)
    phases = ((phase[:, None] + np.arange(steps + 1)) % law.design.problem.period).astype(np.int16)
    modes = np.full((len(x), steps), -1, np.int16)
    status = np.full((len(x), steps), Status.OUTSIDE, np.int8)
    states[:, 0] = x
    live = np.ones(len(x), bool)  # the runs that have not stopped
    samples = close_loop(SelfStartingLoop(law, phase), bench, x, bench.errors(steps), halt=True)
    for k, (_, _, tick, after) in enumerate(samples):
        np.copyto(status[:, k], tick.mode_status, casting="unsafe", where=live)
        live &= tick.mode >= 0
        if not live.any():
            break
        np.copyto(modes[:, k], tick.mode, casting="unsafe", where=live)
        np.copyto(states[:, k + 1], after, where=live[:, None])
    return Runs(law.design, states, phases, modes, status)


def repeating_period(modes: Ints) -> Ints:
    """The shortest period, up to 64, with which each run's ``modes`` (M, K) repeat; 0 for none."""
    period = np.zeros(len(modes), np.int64)
    for length in range(min(_LONGEST_PERIOD, modes.shape[1] // 2), 0, -1):
        period[(modes[:, length:] == modes[:, :-length]).all(axis=1)] = length
    return period
