"""The limit cycle: the result, and the choice of how to find it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.between import trace_cycle
from lcmpc_explicit.bounds.domains import domain_clearance
from lcmpc_explicit.cycle.candidates import (
    MARGIN,
    OUTSIDE,
    UNSTABLE,
    Candidates,
    clearance,
    evaluate,
    input_changes,
)
from lcmpc_explicit.cycle.dither import dither_cycle
from lcmpc_explicit.cycle.enumeration import candidate_count, enumerate_cycles
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.geometry.validation import frozen
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import constraint_names, rotations_equivalent
from lcmpc_explicit.text import format_numbers

CYCLE_METHODS = ("auto", "enumerate", "milp", "search")
#: "auto" enumerates up to this many candidates, and "enumerate" accepts up to that many.
AUTO_LIMIT, ENUMERATION_LIMIT = 6_000_000, 300_000_000
_ORIGINS = {
    "given": "as given",
    "enumerate": "by enumeration",
    "milp": "by mixed-integer programming",
    "search": "by bounded search",
    "dither": "by mixing neighbouring pulses",
}


@dataclass(frozen=True, eq=False)
class Cycle:
    """A stable periodic orbit strictly inside the constraints.

    Attributes
    ----------
    modes : (p,) array
        The mode at each phase.
    states : (p, n) array
        The state at each phase, before that phase's mode acts.
    cost : float
        W: the problem's norm of `mean_error`, or of `rms_error` under the RMS criterion.
    radius : float
        The spectral radius of the monodromy matrix: what is left of a deviation after a period.
    mean_error, rms_error, ripple : (ny,) arrays
        The signed mean, the RMS and the peak-to-peak value of output minus reference.
    switching_frequency : float
        In Hz, averaged over the inputs.
    decay_rate : float
        In 1/s: under the cycle's own modes a deviation fades like ``exp(-decay_rate * t)``.
        Infinite if the radius is 0.
    optimal : bool
        Whether it is proven that no admissible cycle of this period costs less.
    method : str
        "given", "enumerate", "milp", "search" or, with a timer, "dither".
    continuous_ripple : (ny,) array
        The peak-to-peak error in continuous time; `ripple` is the one at the samples.
    continuous_minimum, continuous_maximum : (n,) arrays
        Each state's extremes in continuous time. These three are None for a discrete-time plant,
        and in a table of format 1.
    """

    modes: Ints
    states: Floats
    cost: float
    radius: float
    mean_error: Floats
    rms_error: Floats
    ripple: Floats
    switching_frequency: float
    decay_rate: float
    optimal: bool
    method: str
    continuous_ripple: Floats | None = None
    continuous_minimum: Floats | None = None
    continuous_maximum: Floats | None = None

    def summary(self) -> dict[str, Any]:
        """Return the period and every attribute as strict JSON; an infinite rate is None."""
        data = {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}
        if math.isinf(self.decay_rate):
            data["decay_rate"] = None
        return {"period": len(self.modes), **data}


def origin(cycle: Cycle) -> str:
    """Say where a cycle comes from and whether it is proven optimal."""
    proof = "proven optimal" if cycle.optimal else "not proven optimal"
    return f"{_ORIGINS[cycle.method]}, {proof}"


def format_modes(modes: Ints, limit: int = 24) -> str:
    """Write a mode sequence, shortened if it is long."""
    return " ".join(map(str, modes[:limit])) + (" ..." if len(modes) > limit else "")


def read_cycle(data: Mapping[str, Any], problem: Problem) -> Cycle:
    """Rebuild a cycle from its summary, checking it against the problem's sizes."""
    p, (m, ny, n) = problem.period, problem.plant.C.shape
    modes = frozen(data["modes"], (p,), "cycle.modes")
    if not np.isin(modes, np.arange(m)).all():
        raise InputError(f"cycle.modes must be whole numbers from 0 to {m - 1}")
    if data["method"] not in _ORIGINS or not isinstance(data["optimal"], bool):
        raise InputError(f"cycle.method must be one of {list(_ORIGINS)}, cycle.optimal a boolean")
    whole = modes.astype(np.int64)
    whole.flags.writeable = False

    def array(key: str, *shape: int) -> Floats:
        return frozen(data[key], shape, f"cycle.{key}")

    sizes = {"continuous_ripple": ny, "continuous_minimum": n, "continuous_maximum": n}
    return Cycle(
        modes=whole,
        states=array("states", p, n),
        cost=float(array("cost")),
        radius=float(array("radius")),
        mean_error=array("mean_error", ny),
        rms_error=array("rms_error", ny),
        ripple=array("ripple", ny),
        switching_frequency=float(array("switching_frequency")),
        decay_rate=math.inf if data["decay_rate"] is None else float(array("decay_rate")),
        optimal=data["optimal"],
        method=data["method"],
        **{key: array(key, size) for key, size in sizes.items() if data.get(key) is not None},
    )


def choose_method(problem: Problem, method: str) -> str:
    """Resolve "auto", and refuse what cannot be done."""
    if method not in CYCLE_METHODS:
        raise InputError(f"cycle_method must be one of {', '.join(CYCLE_METHODS)}, not {method!r}")
    _require_timer_within_limit(problem)
    if problem.modes is not None:
        return "given"
    if method == "auto" and problem.timer and rotations_equivalent(problem):
        return "dither"
    count = candidate_count(problem)
    if method == "auto":
        # A candidate's price grows with the square of the number of states.
        weight = max(4, len(problem.lower)) ** 2
        return "enumerate" if count * weight <= AUTO_LIMIT * 16 else "search"
    if method == "enumerate" and count > ENUMERATION_LIMIT:
        raise InputError(
            f"[cycle] period: {len(problem.plant.A)}^{problem.period} sequences are too many to "
            'enumerate; use the cycle method "search" or a shorter period'
        )
    return method


def _require_timer_within_limit(problem: Problem) -> None:
    """A cycle could switch more slowly than the timer only by giving up its pulses."""
    plant, limit = problem.plant, problem.max_switching_frequency
    if not (problem.timer and limit):
        return
    most_changes = input_changes(problem).diagonal().max()
    frequency = most_changes / (2 * len(plant.inputs) * plant.sample_time)
    if limit < frequency * (1 - MARGIN):
        averaged = ", averaged over the inputs" if len(plant.inputs) > 1 else ""
        raise InputError(
            f"[cycle] max_switching_frequency: the limit is {limit:g} Hz, and [timer] gives a "
            f"pulse in every sample, which is {frequency:.6g} Hz{averaged}; lengthen sample_time "
            f"to {plant.sample_time * frequency / limit:.6g} s, or drop the limit"
        )


def find_cycle(problem: Problem, method: str = "auto") -> Cycle:
    """Return the problem's given cycle, or the best admissible one that the method finds."""
    method = choose_method(problem, method)
    if method == "given":
        modes, proven = np.array(problem.modes), False
    elif method == "dither":
        modes, proven = dither_cycle(problem), False
    elif method == "enumerate":
        modes, proven = enumerate_cycles(problem), True
    elif method == "milp":
        from lcmpc_explicit.cycle.milp import solve_milp

        modes, proven = solve_milp(problem)
    else:
        from lcmpc_explicit.cycle.heuristic import search_cycles

        modes, proven = search_cycles(problem)
    found = evaluate(problem, modes[None])
    if found.fault[0] > 0:
        raise NoSolutionError(_refusal(problem, found, method, proven))
    radius, duration = found.radius[0], problem.period * problem.plant.sample_time
    data = {f.name: getattr(found, f.name)[0] for f in fields(found)}
    data["decay_rate"] = -math.log(radius) / duration if radius > 0 else None
    if path := trace_cycle(problem, data["modes"], data["states"]):
        data["continuous_ripple"] = np.ptp(path.errors, axis=(0, 1))
        data["continuous_minimum"] = path.states.min(axis=(0, 1))
        data["continuous_maximum"] = path.states.max(axis=(0, 1))
    return read_cycle({**data, "optimal": proven, "method": method}, problem)


def _refusal(problem: Problem, found: Candidates, method: str, proven: bool) -> str:
    """Say what is wrong with the only candidate, and what to change."""
    other = "other modes" if method == "given" else "another period"
    if found.fault[0] >= UNSTABLE:
        fault = f"is unstable: its spectral radius is {found.radius[0]:.6g} and must be below 1"
        remedy = f"Add the plant's losses (a load, a series resistance) or try {other}"
    elif domain_clearance(problem, found.states[0], found.modes[0]).min() <= MARGIN:
        fault, remedy = "breaks [conduction]", f"Raise the load or try {other}"
    elif found.fault[0] >= OUTSIDE:
        fault = f"is not strictly inside the constraints: {_worst_point(problem, found)}"
        remedy = f"Widen [constraints] or try {other}"
    elif problem.max_ripple is not None and np.any(found.ripple[0] > problem.max_ripple):
        fault = (
            f"has a ripple of {format_numbers(found.ripple[0])} where max_ripple is "
            f"{format_numbers(problem.max_ripple)}"
        )
        remedy = f"Relax the limits in [cycle], shorten sample_time or try {other}"
    else:
        fault = (
            f"switches at {found.switching_frequency[0]:.6g} Hz where max_switching_frequency "
            f"is {problem.max_switching_frequency:.6g} Hz"
        )
        remedy = f"Relax the limits in [cycle] or try {other}"
    modes = format_modes(found.modes[0])
    if method == "given":
        return f"[cycle] modes: the cycle {modes} {fault}. {remedy}, or give a period to search."
    verdict = "exists" if proven else f"was found {_ORIGINS[method]}, though one may exist"
    return (
        f"[cycle] period: no admissible cycle of period {problem.period} {verdict}. "
        f"For example, {modes} {fault}. {remedy}."
    )


def _worst_point(problem: Problem, found: Candidates) -> str:
    """Name the point of the only candidate that is furthest out, and its constraint."""
    states = found.states[0]
    room, n = clearance(problem, states), states.shape[1]
    if room.min() > MARGIN and (path := trace_cycle(problem, found.modes[0], states)):
        room = clearance(problem, path.states).min(axis=(0, 1))
        return f"between the samples it does not keep {constraint_names(problem)[room.argmin()]}"
    phase, row = divmod(int(room.argmin()), room.shape[1])
    if row >= 2 * n:
        k = row - 2 * n
        name, value = f"row {k} of H x", problem.H[k] @ states[phase]
        limit = f"h is {problem.h[k]:.6g}"
    else:
        k = row % n
        name, value = problem.plant.states[k], states[phase, k]
        limit = f"its range is {problem.lower[k]:.6g} to {problem.upper[k]:.6g}"
    return f"at phase {phase}, {name} is {value:.6g} and {limit}"
