"""The sentences that say what is poor about a regulator."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.controllers.regulator.stored import RegulatorFigures
from lcmpc_explicit.cycle.diagnosis import BAD_MISS
from lcmpc_explicit.design import Design
from lcmpc_explicit.design.steady import reference_sizes
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.reader import Store

#: If the problem sets no limit, a mean error or a ripple above these shares of the reference gets a
#: warning. So does switching at more than this multiple of the nominal cycle's frequency.
_POOR_ERROR = 0.01
_POOR_RIPPLE = 0.15
_FAST = 1.3
_NO_ADVICE = "Build the table again, which looks for the cause and a remedy."


class PoorFigure(NamedTuple):
    """A figure in steady state that gets a warning."""

    key: str  # of its limit in [cycle]
    reached: Any  # the figure, in the shape of that limit
    sentence: str
    fails: bool  # whether `verify` fails for it
    is_poor_anyway: bool  # whether it would get a warning without that limit


def poor_figures(problem: Problem, worst: RegulatorFigures) -> list[PoorFigure]:
    """The worst figures that pass their limits in ``[cycle]``, or else what is usual."""
    found = []
    sizes = reference_sizes(problem)
    for what, key, values, poor, failing in (
        ("mean error", "max_error", worst.mean_error, _POOR_ERROR, BAD_MISS),
        ("ripple", "max_ripple", worst.ripple, _POOR_RIPPLE, np.inf),
    ):
        limits = getattr(problem, key)
        for j, (name, value, size) in enumerate(
            zip(problem.plant.outputs, values, sizes, strict=True)
        ):
            is_poor = not value <= poor * size
            said = f"The regulator's {what} of {name} reaches {value:.3g}"
            if limits is not None and not value <= limits[j]:
                said += f", and {key} is {limits[j]:g}."
                found.append(PoorFigure(key, values, said, True, is_poor))
            elif limits is None and is_poor:
                said += f", which is {value / size:.1%} of the reference."
                found.append(PoorFigure(key, values, said, not value <= failing * size, True))
    frequency, limit = worst.switching_frequency, problem.max_switching_frequency
    if limit and frequency > limit * (1 + 1e-9):
        said = (
            f"The regulator switches at up to {frequency:.0f} Hz, and max_switching_frequency is "
            f"{limit:g} Hz."
        )
        found.append(PoorFigure("max_switching_frequency", frequency, said, True, False))
    return found


def regulator_warnings(store: Store, worst: RegulatorFigures) -> list[str]:
    """The warnings about the ranges, a steady state with these figures, and the shield.

    The build's remedy is the last of the shield's.
    """
    poor = [one.sentence for one in poor_figures(store.design.problem, worst)]
    stored = worst.shield_warnings or [_NO_ADVICE] * bool(poor)
    fast = _fast_switching(store.design, worst.switching_frequency)
    return [*store.attributes["warnings"], *poor, *stored, *fast]


def _fast_switching(design: Design, frequency: float) -> list[str]:
    """A warning if no limit was given and the regulator switches much faster than the cycle."""
    if design.problem.timer or design.problem.max_switching_frequency:
        return []
    of_cycle = design.cycle.switching_frequency
    if not frequency > _FAST * of_cycle > 0:
        return []
    return [
        f"The regulator switches at up to {frequency:.0f} Hz, where the problem's own cycle "
        f"switches at {of_cycle:.0f} Hz, because no limit was given. Set max_switching_frequency "
        "in [cycle] to what your switches and magnetics allow."
    ]
