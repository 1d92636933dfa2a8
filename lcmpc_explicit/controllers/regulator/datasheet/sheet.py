"""A regulator's data sheet, as it appears in `Verification` and in JSON. All of it is simulated.

Errors, ripples and deviations are lists with an entry for each output, in the outputs' units.
"""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from lcmpc_explicit.controllers.regulator.datasheet.words import describe_outputs
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.text import Section

#: An output has settled when it stays within this share of its reference, as is usual.
SETTLING_BAND = 0.02


class StepFigures(TypedDict):
    """The worst response to a step of one range from one end to the other."""

    name: str
    before: float
    after: float
    deviation: list[float] | None  # None for a set point
    recovery_time: float | None  # in seconds; None if a run ends outside the band


class StartFigures(TypedDict):
    """The worst start-up from the SAFE state that is nearest to rest."""

    state: list[float]
    overshoot: list[float]
    time: float | None
    minimum: list[float]
    maximum: list[float]


class DataSheet(TypedDict):
    """The regulator's performance in steady state and in transients.

    Each map is a nested list over the grid of ``conditions``. Its entries are the worst over the
    corners of the tolerances.
    """

    conditions: dict[str, list[float]]
    mean_error_map: Any
    ripple_map: Any
    switching_frequency_map: Any
    discontinuous_map: Any  # the share of the samples in which a diode stops a current, or None
    mean_error: list[float]
    ripple: list[float]
    switching_frequency: float
    regulation: dict[str, list[float]]  # how far the mean moves over each range
    repeating: float  # the share of the conditions at which the modes repeat, without noise
    steps: list[StepFigures]
    start: StartFigures
    rest: dict[str, Any]  # whether a start from rest is ``safe``, and that ``verdict`` in words


def sheet_sections(problem: Problem, sheet: DataSheet) -> list[Section]:
    """The data sheet in words."""

    def outputs(values: list[float]) -> str:
        return describe_outputs(problem, values)

    def settling(seconds: float | None) -> str:
        event = f"within {100 * SETTLING_BAND:g} %"
        if seconds == 0:
            return f"stays {event}"
        return f"never {event}" if seconds is None else f"{event} after {_format_seconds(seconds)}"

    when = "in continuous time" if problem.timer else "at the samples"
    grid = " x ".join(str(len(values)) for values in sheet["conditions"].values()) or "1"
    steady = [
        ("mean error", outputs(sheet["mean_error"])),
        *(
            ("regulation", f"{outputs(moves)} over the range of {name}")
            for name, moves in sheet["regulation"].items()
        ),
        ("ripple", f"{outputs(sheet['ripple'])} peak to peak, {when}"),
        *_conduction_rows(sheet),
        ("switching", f"{sheet['switching_frequency']:.0f} Hz"),
        ("repeats", f"at {sheet['repeating']:.0%} of the conditions, without noise"),
    ]
    transients = [
        (
            "step",
            f"{step['name']} from {step['before']:g} to {step['after']:g}: "
            + (f"off by {outputs(step['deviation'])}, " if step["deviation"] else "")
            + settling(step["recovery_time"]),
        )
        for step in sheet["steps"]
    ]
    start = sheet["start"]
    state = ", ".join(f"{value:.3g}" for value in start["state"])
    transients.append(
        (
            "start-up",
            f"from ({state}): overshoot {outputs(start['overshoot'])}, {settling(start['time'])}",
        )
    )
    return [
        Section(
            f"simulated: the worst steady state, over {grid} conditions and the parts' corners",
            steady,
        ),
        Section("simulated: the worst transients", transients),
    ]


def _conduction_rows(sheet: DataSheet) -> list[tuple[str, str]]:
    """Where on the grid of conditions a diode stops the current in most samples."""
    if sheet["discontinuous_map"] is None:
        return []
    stops = np.array(sheet["discontinuous_map"]) > 1 / 2
    spans = [
        f"{name} from {values[index.min()]:.3g} to {values[index.max()]:.3g}"
        for (name, values), index in zip(
            sheet["conditions"].items(), np.argwhere(stops).T, strict=True
        )
        if stops.any() and np.ptp(index) + 1 < len(values)
    ]
    where = f", with {' and '.join(spans)}" if spans else ""
    return [("conduction", f"discontinuous at {stops.sum()} of {stops.size} conditions{where}")]


def _format_seconds(seconds: float) -> str:
    factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{factor * seconds:.3g} {unit}"
