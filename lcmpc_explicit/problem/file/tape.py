"""A source written down as its operations on time, so that another arithmetic can repeat them.

The ordinary evaluator of expressions does the recording. It is given a stand-in for time, which
notes every NumPy function that is applied to it. So there is one reading of an expression, and
whatever does not depend on time is the same float64 number as everywhere else.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from lcmpc_explicit.problem.file.signals import Signal


class Operation(NamedTuple):
    """One step of a tape."""

    name: str  # "time", "constant", "rectify" for x + |x|, or the name of a NumPy function
    operands: tuple[int, ...] = ()  # the places of earlier steps
    number: float = 0.0  # the value of a constant


class Tape(NamedTuple):
    """The entries of a source. A part that occurs twice is computed once."""

    operations: tuple[Operation, ...]
    results: tuple[int, ...]  # the step that gives each entry
    rates: frozenset[float]  # of the waves that are not multiplied by zero, in rad/s


def record(signal: Signal) -> Tape:
    """The tape of a signal's offsets."""
    recorder = _Recorder()
    time: Any = recorder.append(Operation("time"))
    results = [recorder.lift(form.offset) for form in signal.forms(time)]
    rates = frozenset[float]().union(*(result.rates for result in results))
    return Tape(tuple(recorder.operations), tuple(result.place for result in results), rates)


@dataclass(frozen=True, eq=False)
class _Traced(NDArrayOperatorsMixin):
    """A value that is known only as a step of the tape."""

    recorder: _Recorder
    place: int
    rates: frozenset[float]

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **_: Any) -> Any:
        return self.recorder.apply(function.__name__, *map(self.recorder.lift, inputs))


class _Recorder:
    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._places: dict[Operation, int] = {}

    def append(self, operation: Operation, rates: frozenset[float] = frozenset()) -> _Traced:
        if operation not in self._places:
            self._places[operation] = len(self.operations)
            self.operations.append(operation)
        return _Traced(self, self._places[operation], rates)

    def lift(self, value: Any) -> _Traced:
        if isinstance(value, _Traced):
            return value
        return self.append(Operation("constant", number=float(value)))

    def apply(self, name: str, *inputs: _Traced) -> _Traced | np.float64:
        steps = [self.operations[one.place] for one in inputs]
        if name == "multiply" and Operation("constant", number=0.0) in steps:
            return np.float64(0)
        if name in ("add", "subtract") and (half_wave := self._half_wave(name, *inputs)):
            return half_wave
        rates = frozenset[float]().union(*(one.rates for one in inputs))
        if steps[-1].name == "time":  # The evaluator uses time only as ``rate * time``.
            rates = frozenset({abs(steps[0].number)})
        return self.append(Operation(name, tuple(one.place for one in inputs)), rates)

    def _half_wave(self, name: str, left: _Traced, right: _Traced) -> _Traced | None:
        """Recognise ``x + abs(x)`` and its kin, whose zero half intervals would not see as zero."""
        for x, other in ((left, right), (right, left)):
            if self.operations[other.place] == Operation("absolute", (x.place,)):
                inner = x if name == "add" else -1 * x
                result = self.append(Operation("rectify", (inner.place,)), x.rates)
                return -1 * result if name == "subtract" and x is left else result
        return None
