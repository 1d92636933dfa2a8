"""Causes of a poor regulator that need no search, and whether a start from rest is SAFE."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.advice.remedy import (
    Remedy,
    falls_short,
    state_readings,
    with_limits,
    with_smaller,
)
from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.sensing.channels import channel_ranges, noise_bound
from lcmpc_explicit.design.steady import nominal_state
from lcmpc_explicit.problem import Problem, reading_names
from lcmpc_explicit.problem.hardware import quantise, rails
from lcmpc_explicit.problem.views import is_unidirectional, nominal_readings, usual_rows

#: A state counts as lying on a limit if it is within this share of its range from it.
_NEAR = 0.02
#: An error above the first share of its range is a plain cause. The remedy tries the second.
_LARGE_ERROR, _SMALL_ERROR = 0.05, 0.002


def plain_causes(problem: Problem) -> list[str]:
    """A sentence for each channel that falls short, and for errors that are far too large."""
    found = [_noisy_channels(problem)]
    shares = problem.hardware.disturbance / (problem.upper - problem.lower)
    found += [
        f"[hardware] disturbance moves {name} by {share:.0%} of its range in each sample."
        for name, share in zip(problem.plant.states, shares, strict=True)
        if share > _LARGE_ERROR
    ]
    least, most = state_readings(problem, problem.lower, problem.upper)
    for c in np.flatnonzero(falls_short(problem, problem.lower, problem.upper)):
        assert problem.hardware.adc is not None
        low, high = (end[c] for end in rails(problem.hardware.adc))
        steady = nominal_readings(problem, nominal_state(problem)[None])[0, c]
        missed = "" if low < steady < high else f"its steady state at {steady:.3g}, nor "
        found.append(
            f"The ADC reads {reading_names(problem)[c]} only from {low:.3g} to {high:.3g}, which "
            f"does not reach {missed}its limits, {least[c]:.3g} to {most[c]:.3g}; no state beyond "
            "the ADC's range is SAFE."
        )
    return list(filter(None, found))


def _noisy_channels(problem: Problem) -> str | None:
    """A sentence on the channels whose error is a large share of what they read."""
    errors = problem.hardware.measurement_error
    noisy = [
        f"{error:g} for {name} ({error / size:.0%})"
        for name, error, size in zip(reading_names(problem), errors, _sizes(problem), strict=True)
        if error > _LARGE_ERROR * size
    ]
    if not noisy:
        return None
    return f"[hardware] measurement_error is a large share of what is read: {', '.join(noisy)}."


def plain_remedy(problem: Problem) -> Remedy:
    """What removes the `plain_causes`."""
    remedy = Remedy()
    for key, size in (
        ("measurement_error", _sizes(problem)),
        ("disturbance", problem.upper - problem.lower),
    ):
        is_large = getattr(problem.hardware, key) > _LARGE_ERROR * size
        most = np.where(is_large, _SMALL_ERROR * size, np.inf)
        remedy |= with_smaller(problem, key, most, f"the {key} is too large")
    if falls_short(problem, problem.lower, problem.upper).any():
        remedy |= with_limits(problem, problem.lower, problem.upper, "the ADC's range falls short")
    return remedy


def _sizes(problem: Problem) -> Floats:
    """Each channel's range (c,); for one that reads no state, its greatest value."""
    least, most = channel_ranges(problem)
    reads_state = np.less(*state_readings(problem, problem.lower, problem.upper))
    return np.where(reads_state, most - least, np.maximum(np.abs(least), np.abs(most)))


class Rest(NamedTuple):
    """Whether a start with every state at 0 is SAFE."""

    safe: bool
    verdict: str  # in words, with the reason if it is not


def judge_rest(law: RegulatorLaw) -> Rest:
    """Ask the step itself, at each corner of the ranges, with each error at 0 and at its bounds."""
    problem = law.design.problem
    readings = _readings_at_rest(problem)
    modes = range(len(problem.plant.A) if problem.hardware.delay else 1)
    for mode in modes if _holds_zero(problem) else ():
        held = np.full(len(readings), mode)
        status = law.step(readings, held, held, law.blank_memory(len(readings)))[1]
        if (status == Status.SAFE).all():
            return Rest(True, f"SAFE, with mode {mode} in force" if mode else "SAFE")
    return Rest(False, f"NOT SAFE, because {_why_not_from_rest(law, readings)}")


def limits_at_rest(problem: Problem) -> Bools:
    """Which lower and upper limits (2, n) the state of rest lies on. A diode's own is not one."""
    is_near = np.abs([problem.lower, problem.upper]) <= _NEAR * (problem.upper - problem.lower)
    return is_near & ~is_unidirectional(problem) & _holds_zero(problem)


def _holds_zero(problem: Problem) -> bool:
    return bool(
        (problem.lower <= 0).all() and (problem.upper >= 0).all() and (problem.h >= 0).all()
    )


def _readings_at_rest(problem: Problem) -> Floats:
    family = family_of(problem)
    rows = family.sensors_at(np.concatenate(family.with_parts(family.corners())))
    exact = np.unique(usual_rows(problem, rows)[..., -1], axis=0)
    errors = np.array(list(itertools.product((-1, 0, 1), repeat=exact.shape[1])))
    readings = np.concatenate(exact[:, None] + errors * noise_bound(problem))
    return quantise(problem.hardware.adc, readings)


def _why_not_from_rest(law: RegulatorLaw, readings: Floats) -> str:
    problem = law.design.problem
    if not _holds_zero(problem):
        return "rest lies outside the limits"
    if not law.regulator.shield.coverage:
        return "nothing is proven"
    if len(on_limit := np.flatnonzero(limits_at_rest(problem).any(axis=0))):
        names = " and ".join(problem.plant.states[i] for i in on_limit)
        return f"rest lies on a limit of {names}, where no reading can show that the limit is kept"
    if on_rail := law.describe_rails(readings):
        return on_rail
    return "no switching was found that keeps the limits from there; precharge the output"
