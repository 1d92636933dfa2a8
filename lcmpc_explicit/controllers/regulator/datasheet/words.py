"""A regulator's claims and figures in words."""

from __future__ import annotations

from collections.abc import Iterable

from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.regulator.stored import RegulatorFigures
from lcmpc_explicit.controllers.words import describe_excess
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.units import find_units


def describe_family(problem: Problem) -> str:
    """The ranges and the tolerances, on one line."""
    ranges = [f"{name} {least:g} to {most:g}" for name, (least, most) in problem.ranges.items()]
    parts = [f"{name} +/- {100 * share:g} %" for name, share in problem.tolerances.items()]
    return ", ".join(ranges + parts) or "the nominal plant alone"


def describe_when(problem: Problem, proof: ProofCheck) -> str:
    """At which instants the constraints are proven, and with a timer under what."""
    if not problem.timer:
        return f"at the samples; {describe_excess(proof.excess)}"
    words = f"at all times, with a dead time of up to {problem.timer.dead_time * 1e9:g} ns"
    if problem.unidirectional:
        words += f", and whether or not a diode stops {' or '.join(problem.unidirectional)} at 0"
    return words


def describe_jumps(proof: ProofCheck) -> str:
    """A sentence on when a regulator's proof lets the conditions and the parts change."""
    if proof.jumps_within_samples:
        return (
            "The conditions may jump at any instant, but a part with a tolerance must keep its "
            "value through each sample."
        )
    if proof.jumps_within_samples is None:  # there are no ranges, or the plant is in discrete time
        return "The plant must stay the same through each sample, and may change between two."
    return "The conditions must hold still through each sample, and so must the parts."


def describe_outputs(problem: Problem, values: Iterable[float]) -> str:
    """A number for each output, with its unit if that is known."""
    return ", ".join(
        f"{value:.3g} {unit}".rstrip()
        for value, unit in zip(values, find_units(problem).outputs, strict=True)
    )


def regulator_rows(
    problem: Problem, figures: RegulatorFigures, from_rest: str
) -> list[tuple[str, str]]:
    """The lines of ``lcmpc info``."""
    error, ripple = (
        describe_outputs(problem, part) for part in (figures.mean_error, figures.ripple)
    )
    return [
        ("for", describe_family(problem)),
        ("proven", f"SAFE on {figures.coverage:.1%} of the box"),
        ("from rest", from_rest),
        ("excess", describe_excess(figures.excess)),
        (
            "simulated",
            f"at worst, mean error {error}; ripple {ripple}; {figures.switching_frequency:.0f} Hz",
        ),
        ("size", f"at most {figures.bytes:,} bytes of flash"),
    ]
