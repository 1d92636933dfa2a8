"""Warnings about a cycle. Each remedy that names a setting has been tried on the problem."""

from collections.abc import Iterator
from itertools import combinations, compress, islice

import numpy as np

from lcmpc_explicit.advice.advisor import Advisor, Trial
from lcmpc_explicit.advice.remedy import Remedy, rounded, with_limits, with_numbers
from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.between import trace_cycle
from lcmpc_explicit.cycle.candidates import clearance, output_norm
from lcmpc_explicit.cycle.cycle import Cycle, choose_method, find_cycle
from lcmpc_explicit.cycle.enumeration import candidate_count
from lcmpc_explicit.cycle.heuristic import smoothest_tie
from lcmpc_explicit.errors import LcmpcError
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.limits import MAX_PERIOD
from lcmpc_explicit.problem.views import (
    constraint_names,
    constraints,
    half_width,
    is_unidirectional,
    references,
    rotations_equivalent,
)
from lcmpc_explicit.text import format_numbers

#: An output that is further from its reference than this share of it is not regulated.
BAD_MISS = 0.05
_SMOOTHER = 0.6  # a tied cycle is worth a warning below this share of the ripple
_DITHERED_PERIODS = (2, 3, 4, 8, 16)  # that are tried with a timer
_QUICK = 200_000  # candidates; each short period with no more than these is tried
_ROOM = 1.02  # a limit that blocks a cycle is raised to this multiple of what the cycle needs
# In half widths of the box: a cycle this near a constraint breaks it, which is then moved this far.
_NEAR, _CLEARANCE = 1e-6, 0.1
# The work of finding a cycle: the least, that of a candidate of one state, and a bounded search's.
_LEAST_WORK, _CANDIDATE_WORK, _SEARCH_WORK = 5e4, 0.25, 5e6


def cycle_warnings(problem: Problem, cycle: Cycle) -> list[str]:
    """Return a sentence for each way in which the cycle is poor."""
    found = breaches(problem, cycle)
    if cycle.continuous_ripple is not None and problem.max_ripple is not None:
        found += [
            f"The true ripple of {name} is {true:.3g}, and max_ripple ({limit:g}) limits it only "
            "at the samples; shorten sample_time or enlarge the filter."
            for name, true, limit in zip(
                problem.plant.outputs, cycle.continuous_ripple, problem.max_ripple, strict=True
            )
            if true > limit
        ]
    if (true_mean := true_mean_error(problem, cycle)) is not None:
        found += [
            f"The cycle was chosen by {name} at the start of each sample, where its mean error is "
            f"{sampled:.3g}, but over whole samples that is {true:.3g}; write the output as an "
            "expression that does not jump at the pulse's edges, or enlarge the filter."
            for name, sampled, true, allowed in zip(
                problem.plant.outputs, cycle.mean_error, true_mean, allowance(problem), strict=True
            )
            if abs(true - sampled) > allowed
        ]
    if misses_reference(problem, cycle):
        found.append(f"{describe_miss(problem, cycle)}: {_explain_miss(problem)}.")
    elif smoother := _smoother_cycle(problem, cycle):
        found.append(smoother)
    return found


def true_mean_error(problem: Problem, cycle: Cycle) -> Floats | None:
    """Return the mean error (ny,) in continuous time of a cycle of pulses; None without a timer.

    The samples all fall on the same point of a pulse's ripple, so their mean can differ from this.
    """
    path = trace_cycle(problem, cycle.modes, cycle.states) if problem.timer else None
    return path.errors.mean(axis=(0, 1)) if path else None


def breaches(problem: Problem, cycle: Cycle) -> list[str]:
    """Return a sentence for each constraint that the cycle breaks between its samples."""
    if (path := trace_cycle(problem, cycle.modes, cycle.states)) is None:
        return []
    allowed, n = constraints(problem), len(problem.lower)
    values = path.states @ allowed.H.T
    share = (values[:, 1:] > allowed.h).mean(axis=(0, 1))
    peak = values.max(axis=(0, 1))
    peak[n : 2 * n] *= -1
    return [
        f"Between the samples the cycle breaks {name} for {share[row]:.0%} of the time, peaking at "
        f"{peak[row]:.5g}; move the limit past that, shorten sample_time, or set between_samples "
        "= true in [constraints] to search only among cycles that keep it."
        for row, name in enumerate(constraint_names(problem))
        if share[row]
    ]


def misses_reference(problem: Problem, cycle: Cycle) -> bool:
    """Tell whether an output is further from its reference than a user would accept."""
    return bool((_miss(problem, cycle) > allowance(problem)).any())


def allowance(problem: Problem) -> Floats:
    """How far (ny,) each output may be off. A reference of zero is judged by the output's range."""
    size = np.abs(problem.reference).max(axis=0)
    span = 2 * np.abs(problem.plant.C).max(axis=0) @ half_width(problem)
    span = span + np.ptp(problem.plant.d, axis=0) + 1e-300
    usual = np.minimum(BAD_MISS * np.where(size > 1e-6 * span, size, span), span / 4)
    return usual if problem.max_error is None else np.maximum(usual, problem.max_error)


def _miss(problem: Problem, cycle: Cycle) -> Floats:
    plant, wanted = problem.plant, references(problem)
    y = np.einsum("jab,jb->ja", plant.C[cycle.modes], cycle.states) + plant.d[cycle.modes]
    return error_without_ripple(y - wanted, wanted)


def error_without_ripple(error: Floats, wanted: Floats) -> Floats:
    """The mean of an ``error`` (K, ny) over whole periods, plus its part in the wanted wave."""
    lines, errors = (np.abs(np.fft.rfft(wave, axis=0)) for wave in (wanted, error))
    lines[0] = 0
    main = np.take_along_axis(errors, lines.argmax(axis=0)[None], axis=0)[0]
    return np.abs(error.mean(axis=0)) + (np.ptp(wanted, axis=0) > 0) * 2 * main / len(error)


def describe_miss(problem: Problem, cycle: Cycle) -> str:
    """How far the worst output is off, as the start of a sentence."""
    miss = _miss(problem, cycle)
    i = int((miss / allowance(problem)).argmax())
    name, wanted = problem.plant.outputs[i], problem.reference[:, i]
    if np.ptp(wanted):
        size = np.abs(wanted).max()
        return f"The cycle misses its reference, with {name} off by {miss[i]:.3g} in {size:.4g}"
    mean = np.round((wanted[0] + cycle.mean_error[i]) / miss[i], 6) * miss[i] + 0.0
    return f"The cycle misses its reference, with {name} at {mean:.4g} for {wanted[0]:.4g}"


def near_cycle(problem: Problem) -> Cycle | None:
    """The problem's cycle, if it has one that is near the reference."""
    try:
        cycle = find_cycle(problem)
    except LcmpcError:
        return None
    return None if misses_reference(problem, cycle) else cycle


def _cycle_work(problem: Problem) -> float:
    """The work of `near_cycle`, in the units of an `Advisor`."""
    method = choose_method(problem, "auto")
    if method == "enumerate":
        return _LEAST_WORK + _CANDIDATE_WORK * candidate_count(problem) * len(problem.lower) ** 2
    return _SEARCH_WORK if method == "search" else _LEAST_WORK


def _try_cycle(problem: Problem, _: Remedy) -> tuple[Cycle, str] | None:
    """The cycle, and its error in words."""
    cycle = near_cycle(problem)
    return (cycle, f"{_miss(problem, cycle).max():.2g}") if cycle else None


CYCLE_TRIAL = Trial(_try_cycle, _cycle_work)


def _explain_miss(problem: Problem) -> str:
    """The cause and the first remedy with which the reference is met."""
    advisor = Advisor(problem)
    if found := advisor.first(cycle_remedies(advisor, Remedy()), CYCLE_TRIAL):
        remedy, (_, error) = found
        return f"{remedy.cause}; {remedy}, which gave an error of {error} in a trial"
    if np.ptp(problem.reference, axis=0).any():
        return (
            f"{advisor.nothing_found}; check that the supply can drive this wave into this load, "
            "and otherwise shorten sample_time, so that the cycle can follow more finely"
        )
    return (
        f"{advisor.nothing_found}; check that the supply can give this output into this load, and "
        "the signs in the equations"
    )


def cycle_remedies(advisor: Advisor, base: Remedy) -> Iterator[Remedy]:
    """What may bring the cycle to its reference, on top of ``base``. The likeliest is first."""
    problem = advisor.problem
    if problem.P is not None:  # it belongs to the present cycle
        base |= Remedy({("mpc", "P"): None})
    if problem.modes is not None:
        searched = {("cycle", "modes"): None, ("cycle", "period"): problem.period}
        yield base | Remedy(searched, "the given modes cause it")
        base |= Remedy(searched)
    if np.ptp(problem.reference, axis=0).any() and problem.criterion == "mean":
        yield base | Remedy({("cycle", "criterion"): "rms"}, "the mean error ignores a wave")
    yield from _wider_constraints(advisor, base)
    for key in ("max_ripple", "max_switching_frequency"):
        unlimited = base | Remedy({("cycle", key): None})
        if getattr(problem, key) is not None and (found := advisor.attempt(unlimited, CYCLE_TRIAL)):
            needs = found[0].ripple if key == "max_ripple" else found[0].switching_frequency
            raised = np.maximum(getattr(problem, key), np.vectorize(rounded)(_ROOM * needs))
            yield base | Remedy({("cycle", key): raised.tolist()}, f"{key} blocks it")
    cause = f"a period of {problem.period} samples cannot give the duty ratio needed"
    for period in _other_periods(problem):
        yield base | Remedy({("cycle", "period"): period}, cause)


def _wider_constraints(advisor: Advisor, base: Remedy) -> Iterator[Remedy]:
    """Find a cycle in a much wider box, and move the constraints that it breaks just past it."""
    problem = advisor.problem
    half, allowed, n = half_width(problem), constraints(problem), len(problem.lower)
    for widening in (1, 100):
        lower = np.where(is_unidirectional(problem), problem.lower, problem.lower - widening * half)
        probe = with_limits(problem, lower, problem.upper + widening * half, "")
        if len(problem.h):
            probe |= Remedy({("constraints", "H"): None, ("constraints", "h"): None})
        if not (found := advisor.attempt(base | probe, CYCLE_TRIAL)):
            continue
        cycle = found[0]
        reached = cycle.states
        least, most = cycle.continuous_minimum, cycle.continuous_maximum
        if problem.between_samples and least is not None and most is not None:
            reached = np.vstack([reached, least, most])
        peak = (reached @ allowed.H.T).max(axis=0)
        is_broken = peak >= allowed.h - _NEAR * np.abs(allowed.H) @ half
        if not is_broken.any():
            continue
        h = np.where(is_broken, peak + _CLEARANCE * np.abs(allowed.H) @ half, allowed.h)
        names = " and ".join(compress(constraint_names(problem), is_broken))
        rows = np.where(is_broken, np.vectorize(rounded)(h), h)[2 * n :]
        yield (
            base
            | with_limits(problem, -h[n : 2 * n], h[:n], f"the constraint {names} blocks it")
            | with_numbers(problem, ("constraints", "h"), problem.h, rows)
        )


def _other_periods(problem: Problem) -> Iterator[int]:
    """Short periods first, then those that the averaged model suggests."""
    if not rotations_equivalent(problem):
        return
    if problem.timer:  # A longer period dithers more finely.
        yield from (p for p in _DITHERED_PERIODS if p > problem.period)
        return
    m = len(problem.plant.A)
    short = [p for p in range(1, 17) if p != problem.period and m**p // p <= _QUICK]
    yield from short
    periods, best = np.arange(1, MAX_PERIOD + 1), np.full(MAX_PERIOD, np.inf)
    for pair in islice(combinations(range(m), 2), 64):
        duty = np.linspace(0, 1, 101)
        for width in (1e-2, 2e-4):  # zoom in on the best duty ratio
            centre = duty[_averaged_miss(problem, pair, duty).argmin()]
            duty = np.clip(centre + np.linspace(-1, 1, 101) * width, 0, 1)
        nearest = np.round(duty[_averaged_miss(problem, pair, duty).argmin()] * periods) / periods
        best = np.minimum(best, _averaged_miss(problem, pair, nearest))
    hopeful = (p for p in periods[best <= 0.5].tolist() if p not in (*short, problem.period))
    yield from islice(hopeful, 3)


def _averaged_miss(problem: Problem, pair: tuple[int, int], duty: Floats) -> Floats:
    """The steady error, in allowances, of two modes mixed in each of these ratios."""
    plant, weights = problem.plant, np.column_stack([duty, 1 - duty])
    A, b, C, d = (
        np.tensordot(weights, part[list(pair)], 1)
        for part in (plant.A, plant.b[0], plant.C, plant.d)
    )
    half = half_width(problem)
    gap = np.eye(len(half)) - A * half / half[:, None]
    x = half * (np.linalg.pinv(gap) @ (b / half)[..., None])[..., 0]
    error = np.abs((C @ x[..., None])[..., 0] + d - problem.reference[0]) / allowance(problem)
    return np.where(clearance(problem, x).min(axis=1) > 0, error.max(axis=1), np.inf)


def _smoother_cycle(problem: Problem, cycle: Cycle) -> str | None:
    """The tie rule takes the smallest sequence, which can be the one with the most ripple."""
    if cycle.method in ("given", "dither") or problem.criterion == "rms":
        return None
    # One that switches no more often is the better advice, so it is looked for first.
    for limit in (cycle.switching_frequency or None, problem.max_switching_frequency):
        modes = smoothest_tie(problem.replace(max_switching_frequency=limit), cycle.modes)
        if np.array_equal(modes, cycle.modes):
            continue
        other = find_cycle(problem.replace(modes=modes))
        ours, theirs = (
            one.ripple if one.continuous_ripple is None else one.continuous_ripple
            for one in (cycle, other)
        )
        noise = 1e-6 * allowance(problem)
        if output_norm(problem, theirs + noise) < _SMOOTHER * output_norm(problem, ours):
            break
    else:
        return None
    remedy = Remedy({("cycle", "modes"): modes.tolist()})
    if problem.P is not None:
        remedy |= Remedy({("mpc", "P"): None})
    return (
        f"A cycle of the same cost has a ripple of {format_numbers(theirs)} where this one has "
        f"{format_numbers(ours)}, switching at {other.switching_frequency:.6g} Hz where this one "
        f"does at {cycle.switching_frequency:.6g} Hz; to use it, {remedy}."
    )
