"""Proven figures and what they assume, as the terminal, the headers and the report give them."""

import decimal
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lcmpc_explicit.problem import Problem, flow_of, reading_names
from lcmpc_explicit.problem.views import constraint_names, has_diodes
from lcmpc_explicit.text import Section

ASSUMPTIONS = "The proof holds only if your hardware meets the assumptions that verify lists."


class Assumption(NamedTuple):
    """One thing that a theorem takes for granted. ``scope`` is a key of `_scopes`."""

    label: str
    scope: str
    text: str


#: All that the theorems assume of the hardware. docs/guarantees.md shows the same list.
ALL_ASSUMPTIONS = (
    Assumption(
        "plant",
        "Every kind but the regulator",
        "The converter follows the problem's equations with their nominal values, to within the "
        "stated disturbance.",
    ),
    Assumption(
        "plant",
        "The regulator",
        "The converter follows the problem's equations, to within the stated disturbance. Each "
        "condition stays in its range and each part in its tolerance, and a part keeps its value "
        "through each sample.",
    ),
    Assumption(
        "state",
        "Always",
        "The state never jumps. If it does, the controller must be started again.",
    ),
    Assumption(
        "disturbance",
        "A disturbance, in continuous time",
        "A disturbance builds up gradually: at any instant, it has moved the state by no more than "
        "its bound times the share of the sample that has passed. One that arrives all at once "
        "can break a limit between two samples.",
    ),
    Assumption(
        "source",
        "A periodic source",
        "The controller's phase stays locked to the source's.",
    ),
    Assumption(
        "diodes",
        "Diodes",
        "A diode is ideal but for what the equations say of it. It has no reverse recovery, and "
        "nothing rings once it blocks.",
    ),
    Assumption(
        "sampling",
        "Always",
        "All channels are sampled together, at the instant at which the sample starts. What a "
        "signal moves during an ADC's delay, a scan of its channels or a filter's lag counts "
        "against measurement_error.",
    ),
    Assumption(
        "readings",
        "Always",
        "Each reading is within the stated error of what the problem says that it reads, offset "
        "and gain error included. No sensor fails, and nothing but a stated [adc] clips a reading.",
    ),
    Assumption(
        "samples",
        "Always",
        "Every sample lasts exactly sample_time. None is missed, and every answer is applied.",
    ),
    Assumption(
        "latency",
        "No delay",
        "An answer takes effect at the very instant of its reading, so the ADC and the step take "
        "no time.",
    ),
    Assumption(
        "latency",
        "A delay",
        "An answer takes effect exactly at the start of the next sample. The mode that the "
        "controller is told is in force is the one that the switches have for this whole sample.",
    ),
    Assumption(
        "switches",
        "No timer",
        "The switches change at once, and only at the start of a sample. What a dead time or a "
        "gate driver's delay does to the state counts against the disturbance.",
    ),
    Assumption(
        "edges",
        "A timer",
        "Each edge falls where the pattern has it, or at most dead_time later, and never earlier. "
        "So the timer's dead time, the gate driver's delay and the switch's transition together "
        "count against dead_time. The counter's top is a multiple of the levels.",
    ),
    Assumption(
        "dead time",
        "A timer",
        "Even in a dead time, the converter follows the equations of some position of the control "
        "set. A body diode's drop counts against the disturbance.",
    ),
    Assumption(
        "processor",
        "Always",
        "The exported code runs as it is written, with IEEE arithmetic where it uses floating "
        "point, and nothing else writes to its memory.",
    ),
)


def _scopes(problem: Problem, kind: str) -> dict[str, bool]:
    hardware, is_nominal = problem.hardware, kind != "regulator"
    return {
        "Always": True,
        "Every kind but the regulator": is_nominal,
        "The regulator": not is_nominal,
        "A disturbance, in continuous time": bool(hardware.disturbance.any() and flow_of(problem)),
        "A periodic source": len(problem.plant.b) > 1,
        "Diodes": has_diodes(problem),
        "No delay": not hardware.delay,
        "A delay": bool(hardware.delay),
        "No timer": not problem.timer,
        "A timer": bool(problem.timer),
    }


def assumptions(problem: Problem, kind: str) -> Section:
    """What the proof of this kind of controller assumes of this problem's hardware."""
    applies = _scopes(problem, kind)
    rows = [(label, text) for label, scope, text in ALL_ASSUMPTIONS if applies[scope]]
    return Section("what the proof assumes", rows)


def describe_terms(problem: Problem, kind: str, noise: Iterable[float]) -> list[str]:
    """An export's paragraphs on the limits, the errors and the assumptions of its proof.

    ``noise`` is the measurement error that the proof allows for in each reading.
    """
    hardware, states = problem.hardware, problem.plant.states

    def listed(names: Iterable[str], values: Iterable[float]) -> str:
        return ", ".join(f"{name} {value:g}" for name, value in zip(names, values, strict=True))

    limits = constraint_names(problem)[: 2 * len(states)]
    for row, most in zip(problem.H, problem.h, strict=True):
        terms = (f"{value:+g} {name}" for value, name in zip(row, states, strict=True) if value)
        limits.append(f"{' '.join(terms) or 0} <= {most:g}")
    errors = f"The assumed measurement errors are at most: {listed(reading_names(problem), noise)}."
    if hardware.adc:
        errors += " One count of the ADC comes on top of each."
    errors += f" The disturbance in a sample is at most: {listed(states, hardware.disturbance)}."
    if problem.timer:
        errors += f" The dead_time is {problem.timer.dead_time * 1e9:g} ns."
    return [
        f"The limits are: {', '.join(limits)}. A limit is on the state, and not on the terminals "
        "or on what a sensor reads: the voltage at a capacitor's terminals can pass it by the "
        "drop across the ESR.",
        errors,
        "What the proof assumes:",
        *(f"- {text}" for _, text in assumptions(problem, kind).rows),
    ]


def describe_cost(ratio: float, error: float | None) -> str:
    """A cost ratio with its 95 % interval."""
    return f"{ratio:.4f}{'' if error is None else f' +/- {error:.4f}'} times exact MPC's"


def describe_excess(excess: Mapping[str, float] | None) -> str:
    """What is proven of the time between two samples."""
    if excess is None:
        return "nothing is claimed between samples"
    passed = [f"{name} by at most {format_bound(most)}" for name, most in excess.items() if most]
    if not passed:
        return "the constraints hold between samples too"
    return f"between samples a run can pass {', '.join(passed)}"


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
