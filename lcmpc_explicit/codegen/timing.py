"""The time that an exported control step takes, and whether that fits in a sample.

Cycles are those of a Cortex-M4 whose memory has no wait states. An instruction takes 1, a load 2
or 1 straight after another, and a branch that is taken 1 more. tests/export/cortex.py has the whole
rule. Each kind adds up its own bound in its cycles.py, from allowances for the parts of its C.
They are for gcc at -O2 or -Os, and the tests hold them against that compiler's code.
"""

import math
from dataclasses import dataclass

from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.limits import MAX_PATTERNS
from lcmpc_explicit.text import round_up

INTERRUPT_CYCLES = 22  # 12 to enter an interrupt, and 10 to leave it
#: A step should leave the rest of the sample to the ADC, the handler and the flash's wait states.
MOST_SHARE = 0.7
_DIGITS = 3  # of a clock or a sample time that is advised


@dataclass(frozen=True)
class Timing:
    """A step of at most ``cycles``. ``quicker`` names the kind's ways to a quicker one."""

    problem: Problem
    cycles: int
    quicker: str

    @property
    def least_clock(self) -> int:
        """In Hz: the clock at which the step and its interrupt just fit in a sample."""
        return math.ceil(round(self._total / self.problem.plant.sample_time, 3))

    @property
    def share(self) -> float:
        """How much of a sample they take at the problem's clock; 0 if it states none."""
        return self.least_clock / (self.problem.hardware.clock or math.inf)

    @property
    def words(self) -> str:
        """The bound and what follows from it, for one line of a summary."""
        words = describe_time(self.cycles, self.least_clock)
        if clock := self.problem.hardware.clock:
            return f"{words}; at {clock / 1e6:g} MHz it takes {self._percent} of a sample"
        return words

    def notes(self) -> list[str]:
        """What the clock means for a timer's levels, and the time for a proof without a delay."""
        return self._counter_notes() + self._latency_notes()

    def _counter_notes(self) -> list[str]:
        timer, clock = self.problem.timer, self.problem.hardware.clock
        top = round((clock or 0) * self.problem.plant.sample_time / 2)
        if not timer or top % timer.levels == 0:
            return []
        divisors = [count for count in range(1, MAX_PATTERNS) if top % count == 0]
        nearest = sorted(sorted(divisors, key=lambda count: abs(count - timer.levels))[:2])
        return [
            f"A timer at the processor's clock counts up to {top}, which is no multiple of the "
            f"{timer.levels} levels. Its edges would be off by up to half a count, and the proof "
            f"does not cover that. Use levels = {' or '.join(map(str, nearest))} in [timer], or "
            "another clock or period for the timer."
        ]

    def _latency_notes(self) -> list[str]:
        if self.problem.hardware.delay:
            return []
        clock = self.problem.hardware.clock
        late = _seconds(self._total / clock) if clock else f"{self._total:,} cycles"
        return [
            "With delay = 0 the proof leaves the step no time at all, yet its answer comes up to "
            f"{late} after the interrupt. Set delay = 1 in [hardware] for a proof that allows it "
            "a whole sample."
        ]

    def warnings(self) -> list[str]:
        """A sentence if the step takes too much of a sample at the problem's clock."""
        clock = self.problem.hardware.clock
        if not clock or self.share <= MOST_SHARE:
            return []
        verdict = (
            "is not sure to fit in" if self.share > 1 else f"may take over {MOST_SHARE:.0%} of"
        )
        ripple = "" if self.problem.timer else ", with [timer] so that the ripple does not grow"
        sentence = (
            f"The C's step {verdict} a sample of {self.problem.plant.sample_time * 1e6:g} us at "
            f"{clock / 1e6:g} MHz: it can take {self._total:,} cycles with its interrupt, which is "
            f"{self._percent} of the sample. Use a clock of at least "
            f"{_hertz(self.least_clock / MOST_SHARE)}, or a sample_time of at least "
            f"{_seconds(self._total / clock / MOST_SHARE)}{ripple}. For a quicker step, use "
            f"{self.quicker}."
        )
        return [sentence]

    def failures(self) -> list[str]:
        """The same sentence, if the step is not sure to end before the next sample."""
        return self.warnings() if self.share > 1 else []

    @property
    def _total(self) -> int:
        return self.cycles + INTERRUPT_CYCLES

    @property
    def _percent(self) -> str:
        return f"{math.ceil(round(100 * self.share, 6))}%"


def describe_time(cycles: int, least_clock: float) -> str:
    """A bound and its least clock, in words."""
    return f"at most {cycles:,} cycles a step, so a Cortex-M4 needs {_hertz(least_clock)} or more"


def _hertz(value: float) -> str:
    return _with_prefix(value, "Hz", {"M": 1e6, "k": 1e3, "": 1})


def _seconds(value: float) -> str:
    return _with_prefix(value, "s", {"": 1, "m": 1e-3, "u": 1e-6})


def _with_prefix(value: float, unit: str, prefixes: dict[str, float]) -> str:
    """With the largest of these prefixes that leaves a number of 1 or more."""
    prefix = next((one for one, size in prefixes.items() if value >= size), list(prefixes)[-1])
    enough = round_up(value, _DIGITS, slack=5e-10)  # so that an advised value is itself enough
    return f"{enough / prefixes[prefix]:g} {prefix}{unit}"
