"""Find what mends a poor regulator. A remedy is named only if a trial with it gave a good one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
from operator import or_

import numpy as np

from lcmpc_explicit.advice.advisor import Advisor, Found, Trial
from lcmpc_explicit.advice.remedy import Remedy, rounded, with_limits, with_ranges, with_smaller
from lcmpc_explicit.controllers.regulator.attempt import Attempt
from lcmpc_explicit.controllers.regulator.datasheet.warnings import poor_figures
from lcmpc_explicit.controllers.regulator.datasheet.words import describe_outputs
from lcmpc_explicit.controllers.regulator.shield.causes import (
    judge_rest,
    limits_at_rest,
    plain_remedy,
)
from lcmpc_explicit.controllers.regulator.shield.search import build_shield
from lcmpc_explicit.controllers.regulator.step.generator import RegulatorGenerator
from lcmpc_explicit.design import compute_design
from lcmpc_explicit.design.demands import require_servable
from lcmpc_explicit.design.design import DesignWithoutCycle
from lcmpc_explicit.design.light_load import OTHER_REMEDIES, lightest_corner
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem, flow_of
from lcmpc_explicit.problem.editing import edited
from lcmpc_explicit.problem.limits import MAX_PATTERNS
from lcmpc_explicit.problem.views import is_unidirectional

#: A trial moves a limit outwards by one of these shares of its state's range.
_WIDENINGS = (0.25, 1.0)
#: That comes on top of room for this many samples of the furthest move.
_SAMPLES_OF_ROOM = 2
#: A limit stays if every steady state is further from it than that share plus this one.
_FAR = 0.35
#: A limit on which the state of rest lies is moved by one of these.
_REST_WIDENINGS = (0.05, 0.25)
#: An output's limit is never moved beyond this multiple of its steady value, to protect the load.
_MAX_OVERSHOOT = 1.5
#: A trial makes an inductor or a capacitor larger by each of these factors.
_ENLARGEMENTS = (2, 4, 16)
#: To see whether the cells are too coarse, a trial is given this many times the flash.
_MORE_FLASH = 8
#: A trial has this share of each error.
_LESS_ERROR = 0.25
#: A limit in [cycle] that cannot be met is raised to this multiple of what was reached.
_ROOM = 1.3
#: The search for the lightest load that works bisects this often.
_LOAD_BISECTIONS = 4


class RemedySearch:
    """The search for a remedy for the regulator of ``poor``."""

    def __init__(self, poor: Attempt) -> None:
        self._poor, self._problem = poor, poor.problem
        self._advisor = Advisor(poor.problem, poor.say)
        self._attempts: dict[str, Attempt] = {}
        self._base = plain_remedy(poor.problem)  # every remedy includes it
        self._proof = Trial(self._prove, partial(_work, poor.form.proof_work), "proving")
        self._tuning = Trial(self._tune, partial(_work, poor.form.tuning_work), "tuning")

    def light_load(self) -> str | None:
        """The cause and the remedy, if the shield is poor because the load is too light."""
        problem = self._problem
        if not self._poor.proof.fault or self._base or not (corner := lightest_corner(problem)):
            return None
        no_diodes = [("plant", "unidirectional"), *(("conduction", k) for k in problem.conduction)]
        if not self._advisor.attempt(Remedy(dict.fromkeys(no_diodes)), self._proof):
            return None
        if not (found := corner.lightest(self._advisor, _LOAD_BISECTIONS, self._proof)):
            return None
        cause = (
            f"at {corner.name} = {corner.value:g} the load is too light for continuous conduction: "
            f"to keep {corner.condition}, the switch must pass more current than that load takes"
        )
        return f"{_describe(Remedy(found.remedy.entries, cause), found.result)} {OTHER_REMEDIES}"

    def advice(self) -> str | None:
        """The cause and the remedy; None if nothing is poor."""
        poor = self._poor
        if not (self._base or poor.proof.fault or poor_figures(self._problem, poor.figures)):
            return self._for_rest()
        rings, second_best = self._rings(), None
        for found in self._good_shields():
            if self._advisor.attempt(found.remedy, self._tuning):
                return rings + _describe(*found)
            second_best = second_best or found
        if second_best and (poor.proof.fault or self._base):
            return rings + _describe(*second_best)
        return (
            f"{rings}No remedy was found: {self._advisor.nothing_found}. A jump of the "
            "conditions may be more than any switching can contain before its answer acts; shorten "
            "sample_time, enlarge the filter, or narrow the ranges."
        )

    def _for_rest(self) -> str | None:
        """A board is enabled at rest, so with a timer it is poor if a limit forbids that."""
        problem = self._problem
        if not (problem.timer and limits_at_rest(problem).any()):
            return None
        if (rest := judge_rest(self._poor.law)).safe:
            return None
        for share in _REST_WIDENINGS:
            moved = limits_at_rest(problem) * share * (problem.upper - problem.lower)
            remedy = with_limits(problem, problem.lower - moved[0], problem.upper + moved[1], "")
            tried = self._advisor.attempt(remedy, self._proof)
            tried = tried and self._advisor.attempt(remedy, self._tuning)
            if tried and judge_rest(tried.law).safe:
                return f"A start from rest is {rest.verdict}. {_describe(remedy, tried)}"
        return None

    def _prove(self, problem: Problem, remedy: Remedy) -> Attempt | None:
        poor = self._poor
        max_bytes = remedy.flags.get("--max-bytes", poor.max_bytes)
        if problem.timer:  # it needs no cycle, and the search for one refuses nothing
            require_servable(problem)
        design = DesignWithoutCycle(problem, "") if problem.timer else compute_design(problem)
        attempt = self._attempts[str(remedy)] = Attempt(design, max_bytes, poor.jobs)
        return None if attempt.unchecked.fault or attempt.proof.fault else attempt

    def _tune(self, problem: Problem, remedy: Remedy) -> Attempt | None:
        attempt = self._attempts[str(remedy)]
        is_slow = problem.hardware.clock and RegulatorGenerator(attempt.law).timing.failures()
        return None if poor_figures(problem, attempt.figures) or is_slow else attempt

    def _good_shields(self) -> Iterator[Found[Attempt]]:
        """The remedies that give a good shield. Of a group, one change is named if it is enough."""
        for *singles, together in self._changes():
            if found := self._new_shield([together]):
                if self._poor.proof.fault and (single := self._new_shield(singles)):
                    yield single
                yield found

    def _new_shield(self, changes: list[Remedy]) -> Found[Attempt] | None:
        remedies = (self._base | change for change in changes)
        untried = (one for one in remedies if one and str(one) not in self._attempts)
        return self._advisor.first(untried, self._proof)

    def _changes(self) -> Iterator[list[Remedy]]:
        """Groups of changes that an engineer could make, the likeliest first.

        The last of a group makes all its changes together.
        """
        problem, poor = self._problem, self._poor
        yield [Remedy()]
        parts = _storage_parts(problem)
        # Each part is tried alone, as a larger inductor can undo what a larger capacitor gains.
        larger = [[[_with_part(problem, name, k)] for name in parts] for k in _ENLARGEMENTS]
        faults = [] if poor.proof.fault else poor_figures(problem, poor.figures)
        if any(fault.key == "max_ripple" for fault in faults):
            yield from larger[0]
            yield from self._finer_pulses()
            if any(fault.is_poor_anyway for fault in faults):
                yield from larger[1]
        if faults and not any(fault.is_poor_anyway for fault in faults):
            raised = {
                ("cycle", fault.key): np.vectorize(rounded)(
                    np.maximum(getattr(problem, fault.key), _ROOM * np.array(fault.reached))
                ).tolist()
                for fault in faults
            }
            yield [Remedy(raised, "[cycle] asks for more than this converter gives")]
        yield self._wider_limits(_WIDENINGS[0])
        yield self._narrower_ranges()
        yield from larger[0] + larger[1]
        yield [self._smaller_errors()]
        flash = {"--max-bytes": _MORE_FLASH * poor.form.budget}
        yield [Remedy({}, "the shield's cells are too coarse", flash)]
        yield self._wider_limits(_WIDENINGS[1])
        yield from larger[2]
        for share, enlarged in zip(_WIDENINGS, larger, strict=False):
            several = reduce(or_, (one for (one,) in enlarged), self._wider_limits(share)[-1])
            yield [several]
        yield [several | self._smaller_errors() | self._narrower_ranges()[-1]]

    def _wider_limits(self, share: float) -> list[Remedy]:
        """Each state's limits moved outwards by this share of its range, and then all of them."""
        problem, operating = self._problem, self._poor.operating
        n, extent = len(problem.lower), operating.extent
        is_output = np.isin(np.arange(n), (np.abs(problem.plant.C) * extent).argmax(axis=2))
        steady = operating.steady.x
        size = np.abs(operating.physical_state(steady)).max(axis=0)
        furthest = np.where(is_output, np.vectorize(rounded)(_MAX_OVERSHOOT * size), np.inf)
        is_near = np.array([steady.min(axis=0), 1 - steady.max(axis=0)]) < _FAR + share
        moves = operating.steady_response[..., :n] * _SAMPLES_OF_ROOM
        needed = (
            -(steady + moves.min(axis=1)).min(axis=0),
            (steady + moves.max(axis=1)).max(axis=0) - 1,
        )
        down, up = (np.maximum(needed, 0) + share) * extent
        lower = np.clip(-furthest, problem.lower - down, problem.lower)
        lower = np.where(is_unidirectional(problem), problem.lower, lower)
        upper = np.clip(furthest, problem.upper, problem.upper + up)

        def widen(which: np.ndarray, names: str) -> Remedy:
            low, high = np.where(which & is_near, [lower, upper], [problem.lower, problem.upper])
            return with_limits(problem, low, high, f"the limits{names} leave too little room")

        singles = [
            widen(np.arange(n) == i, f" of {name}") for i, name in enumerate(problem.plant.states)
        ]
        return [*singles, widen(np.ones(n, bool), "")]

    def _narrower_ranges(self) -> list[Remedy]:
        """Each range drawn half-way in to its nominal value."""
        problem = self._problem
        singles = [
            with_ranges(
                problem,
                {name: [float(f"{(end + problem.parameters[name]) / 2:.4g}") for end in ends]},
                f"the range of {name} is too wide",
            )
            for name, ends in problem.ranges.items()
        ]
        return [*singles, reduce(or_, singles, Remedy())]

    def _smaller_errors(self) -> Remedy:
        problem, cause = self._problem, "the errors of [hardware] are too large"
        if self._base:
            problem = edited(problem, self._base.entries)
        return reduce(
            or_,
            (
                with_smaller(problem, key, _LESS_ERROR * getattr(problem.hardware, key), cause)
                for key in ("measurement_error", "disturbance")
            ),
        )

    def _finer_pulses(self) -> Iterator[list[Remedy]]:
        timer = self._problem.timer
        if timer and 2 * len(self._problem.plant.A) <= MAX_PATTERNS:
            cause = "one level of a pulse's width moves the output too far"
            yield [Remedy({("timer", "levels"): 2 * timer.levels}, cause)]

    def _rings(self) -> str:
        """A sentence if the shield would be good, were the conditions to jump only at samples."""
        poor = self._poor
        if self._problem.timer or not (poor.proof.fault and poor.proof.shield.jumps):
            return ""
        if build_shield(
            poor.operating, poor.form.layouts, poor.form.period(poor.design), False
        ).fault:
            return ""
        return (
            "With jumps at the samples only, the shield is good. So a jump within a sample rings a "
            "filter further than its limits allow, and more damping may help. "
        )


def _describe(remedy: Remedy, attempt: Attempt) -> str:
    """The cause, the remedy, and all that its trial showed."""
    problem = attempt.problem
    gave = f"was SAFE on {attempt.proof.shield.coverage:.1%} of the box and at every steady state"
    if figures := vars(attempt).get("figures"):  # unless the budget ended before the tuning
        error, ripple = (describe_outputs(problem, x) for x in (figures.mean_error, figures.ripple))
        gave += f", with a mean error of {error} and a ripple of {ripple}"
        gave += ", which is still poor" if poor_figures(problem, figures) else ""
        gave += ". A start from rest was SAFE" if judge_rest(attempt.law).safe else ""
    cause = f"The cause is that {remedy.cause}. " if remedy.cause else ""
    return f"{cause}If the circuit allows it, {remedy}. In a trial, that {gave}."


def _work(work: tuple[float, int], problem: Problem) -> float:
    of_two_states, growth = work
    return of_two_states * float(growth) ** max(len(problem.lower) - 2, 0)


def _with_part(problem: Problem, name: str, factor: float) -> Remedy:
    larger = rounded(factor * problem.parameters[name])
    return Remedy({("parameters", name): larger}, f"{name} is too small")


def _storage_parts(problem: Problem) -> list[str]:
    """The inductors and capacitors: each parameter that, when doubled, halves a derivative."""
    found = []
    for name, value in problem.parameters.items() if (flow := flow_of(problem)) else ():
        try:
            doubled = flow_of(problem.with_parameters({name: 2 * value}))
        except InputError:
            continue
        assert doubled is not None and flow is not None
        halved = np.isclose(2 * doubled.A, flow.A, atol=0).all(axis=(0, 2))
        if name not in problem.ranges and (halved & flow.A.any(axis=(0, 2))).any():
            found.append(name)
    return found
