"""Proven figures in words, as the terminal, the headers and the report all give them."""

from __future__ import annotations

import decimal
from collections.abc import Iterable, Mapping

from lcmpc_explicit.problem import Problem

ASSUMPTIONS = (
    "The proof is of the problem's model, with the delay and the errors that the problem states "
    "and no others. It holds as long as every answer is applied and no sample is missed."
)


def describe_cost(ratio: float, error: float | None) -> str:
    """A cost ratio with its 95 % interval."""
    return f"{ratio:.4f}{'' if error is None else f' +/- {error:.4f}'} times exact MPC's"


def describe_excess(excess: Mapping[str, float] | None) -> str:
    """What is proven of the time between two samples."""
    if excess is None:
        return "nothing is claimed between samples"
    passed = [f"{name} by at most {format_bound(most)}" for name, most in excess.items() if most]
    return (
        f"between samples a run can pass {', '.join(passed)}"
        if passed
        else "the constraints hold between samples too"
    )


def format_bound(bound: float) -> str:
    """An upper bound to three digits, rounded up so that it remains one."""
    context = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING)
    return f"{float(context.create_decimal(bound)):.3g}"


def describe_distance(problem: Problem, distance: Iterable[float]) -> str:
    """How near the cycle each state is proven to end."""
    pairs = zip(problem.plant.states, distance, strict=True)
    return ", ".join(f"{name} {format_bound(bound)}" for name, bound in pairs)


def describe_times(excess: Mapping[str, float] | None) -> str:
    """When the constraints are proven to hold."""
    return "at all times" if excess and not max(excess.values()) else "at the sampling instants"
