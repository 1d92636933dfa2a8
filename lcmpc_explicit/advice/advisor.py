"""Try remedies on exactly the problem that the user would have, within one budget of work.

The work is counted from each problem, in units that take one core about a microsecond. The clock is
never read, so a slow or busy machine gives the same advice as a quick one.
"""

import logging
import math
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

from lcmpc_explicit.advice.remedy import Remedy, rounded
from lcmpc_explicit.errors import LcmpcError
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.editing import edited
from lcmpc_explicit.problem.problem import positions_of, text_of

_Result = TypeVar("_Result")

_LOG = logging.getLogger("lcmpc_explicit")
_BUDGET = 150e6
#: A search says what it tries once it has counted this much, so a quick one stays silent.
_QUIET_WORK = 1e6
#: The work of reading a file, for each of its characters and each position of the switches.
_READING_WORK = 4
#: A trial may itself be refused, and nobody reads the advice that goes with that refusal.
_in_trial = ContextVar("in_trial", default=False)


class Trial(NamedTuple, Generic[_Result]):
    """How a changed problem is judged."""

    run: Callable[[Problem, Remedy], _Result | None]  # None if it is still poor
    work: Callable[[Problem], float]
    verb: str = "trying"  # for the sign of progress


class Found(NamedTuple, Generic[_Result]):
    """A remedy that worked, and what it gave."""

    remedy: Remedy
    result: _Result


class Advisor:
    """One search for a remedy for ``problem``. It tells ``say`` of each trial."""

    def __init__(self, problem: Problem, say: Callable[[str], object] = _LOG.info) -> None:
        self.problem, self._say = problem, say
        self._spent = 0.0
        self._budget = 0.0 if _in_trial.get() else _BUDGET
        self._reading = _READING_WORK * len(text_of(problem)) * len(positions_of(problem).u)
        self._ran_out = False

    def _spend(self, work: float) -> bool:
        """Count this work, if the budget has room for it."""
        if self._spent + work > self._budget:
            self._ran_out = True
            return False
        self._spent += work
        return True

    def grant(self, work: float) -> float:
        """Hand this work, or what is left, to a search that counts its own trials."""
        work = min(work, self._budget - self._spent)
        self._spent += work
        return work

    def attempt(self, remedy: Remedy, trial: Trial[_Result]) -> _Result | None:
        """What the remedy gives. It is None too if that is refused, or is beyond the budget."""
        outer = _in_trial.set(True)
        try:
            if not self._spend(self._reading):
                return None
            changed = edited(self.problem, remedy.entries)
            if not self._spend(trial.work(changed)):
                return None
            if self._spent > _QUIET_WORK:
                share = self._spent / self._budget
                self._say(f"{trial.verb} a remedy, at {share:.0%} of the budget: {remedy}")
            return trial.run(changed, remedy)
        except LcmpcError:
            return None
        finally:
            _in_trial.reset(outer)

    def first(self, remedies: Iterable[Remedy], trial: Trial[_Result]) -> Found[_Result] | None:
        """The first of these remedies that works."""
        for remedy in remedies:
            if (result := self.attempt(remedy, trial)) is not None:
                return Found(remedy, result)
        return None

    def nearest(
        self,
        remedy_at: Callable[[float], Remedy],
        failing: float,
        working: float,
        steps: int,
        trial: Trial[_Result],
    ) -> Found[_Result] | None:
        """Bisect for the value nearest to ``failing`` that works; None if ``working`` does not."""
        best = self.first([remedy_at(working)], trial)
        for _ in range(steps if best else 0):
            if (middle := between(failing, working)) in (failing, working):
                break
            if found := self.first([remedy_at(middle)], trial):
                best, working = found, middle
            else:
                failing = middle
        return best

    @property
    def nothing_found(self) -> str:
        """How a search that found no remedy ended, as part of a sentence."""
        tried = "that the budget of work allowed" if self._ran_out else "that was tried"
        return f"no change {tried} mends it"


def between(a: float, b: float) -> float:
    """The mean of two values, to three digits. It is geometric if they have the same sign."""
    return rounded(math.copysign(math.sqrt(a * b), a) if a * b > 0 else (a + b) / 2)
