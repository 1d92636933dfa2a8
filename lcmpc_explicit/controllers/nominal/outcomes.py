"""Run a controller and exact MPC from the same starts, and record what became of each run."""

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.law import Law, Status
from lcmpc_explicit.controllers.nominal.online import ExactLaw
from lcmpc_explicit.controllers.runs import Runs, run_loops
from lcmpc_explicit.controllers.scenario import Bench

_BATCH = 2**22  # simulated steps held in memory at once
# A run that has not converged may only be slow, so it is repeated with more steps.
_RETRY_FACTOR = 8  # the repeat has at least this many times the steps
_MOST_RETRY_STEPS = 200_000  # but never more than this, which bounds the time


class Outcomes(NamedTuple):
    """Each field has an entry for each run."""

    counted: Bools  # its first answer was CERTIFIED or, if nothing is proven, at least had a mode
    violations: Bools
    left_table: Bools
    lost_status: Bools
    not_locked: Bools
    cost: Floats
    exact_cost: Floats
    settling: Floats
    exact_settling: Floats


def run_side_by_side(
    controller: Law,
    exact: ExactLaw,
    bench: Bench,
    x: Floats,
    phase: Ints,
    steps: int,
    proven: bool,
    proof: ProofCheck | None,
) -> Outcomes:
    """Run ``controller`` on ``bench``, and exact MPC without errors, from the same starts.

    ``proven`` says whether the controller claims to stay CERTIFIED. ``proof`` is the checker's
    result, if the controller has a stored proof.
    """
    ideal = Bench(exact.design.problem, None, 0)
    disturbed = disturbance_of(bench.problem).any()
    proven_steps = (proof.max_steps or 0) if proof else 0
    retry_steps = min(max(_RETRY_FACTOR * steps, 2 * proven_steps), _MOST_RETRY_STEPS)
    worst_counted_status = Status.CERTIFIED if proven else Status.UNCERTIFIED

    def converged(runs: Runs) -> Bools:
        if not disturbed:
            return runs.locked
        # Under a disturbance no run locks on for good; a proof claims a distance instead.
        distance = np.array(proof.distance if proof else np.inf)
        return np.asarray((np.abs(runs.error[:, -1]) <= distance).all(axis=1))

    parts = []
    for batch in np.array_split(np.arange(len(x)), len(x) * steps // _BATCH + 1):
        runs = run_loops(controller, bench, x[batch], phase[batch], steps)
        reference = run_loops(exact, ideal, x[batch], phase[batch], steps)
        not_locked = ~converged(runs) & ~runs.stopped
        retry_batches = not_locked.sum() * retry_steps // _BATCH + 1
        for slow in np.array_split(np.flatnonzero(not_locked), retry_batches):
            again = run_loops(controller, bench, x[batch[slow]], phase[batch[slow]], retry_steps)
            not_locked[slow] = ~converged(again) | again.violated
        parts.append(
            Outcomes(
                # A measurement error can worsen the first status, and such a run is not counted.
                counted=runs.status[:, 0] <= worst_counted_status,
                violations=runs.violated,
                left_table=runs.stopped,
                lost_status=(runs.status != Status.CERTIFIED).any(axis=1) & proven,
                not_locked=not_locked,
                cost=runs.cost,
                exact_cost=reference.cost,
                settling=runs.settling,
                exact_settling=reference.settling,
            )
        )
    return Outcomes._make(np.concatenate(field) for field in zip(*parts, strict=True))
