"""Whether a problem's ``b`` and remainder are true of the sources in its file.

A stored problem brings both as plain numbers. They are trusted only after the sources have been
bounded again from the file's text, in the same way as for a problem that has just been read.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import check_keys
from lcmpc_explicit.problem.file.document import SECTIONS
from lcmpc_explicit.problem.file.equations import read_modes
from lcmpc_explicit.problem.file.expression import Scope
from lcmpc_explicit.problem.file.quadrature import Integral, enclose
from lcmpc_explicit.problem.file.signals import Signal, cycles_to_repeat
from lcmpc_explicit.problem.file.tape import record
from lcmpc_explicit.problem.file.text import parse_toml
from lcmpc_explicit.problem.flow import Flow
from lcmpc_explicit.problem.plant import Plant

# The most by which b may be wrong, as a share of each state's larger bound. It must stay within
# what `Grid.rounding` has to spare, and within the domains' margin of 1e-9 for a prediction.
ALLOWANCE = 2.0**-30
_AGAIN = "build the table again from its problem file"


class SourceBounds(NamedTuple):
    """What is proven of a problem's sources. Both bounds are zero if no source moves."""

    error: Floats  # (n,), the most by which `Plant.b` is wrong, in any mode and in any cycle
    remainder: Floats  # (m, n), the most by which a source strays from its chord in the flow
    fault: str | None = None  # why no proof can rest on this problem, with the place and a remedy


def bound_sources(
    text: str, parameters: Mapping[str, float], plant: Plant, flow: Flow | None, size: Floats
) -> SourceBounds:
    """Hold a plant against its file's ``text``; ``size`` (n,) is each state's larger bound."""
    error, remainder = np.zeros(len(size)), np.zeros(plant.b.shape[1:])
    try:
        if not text:  # A plant that is made from arrays holds its sources through each sample.
            if flow and (flow.slope.any() or flow.remainder.any()):
                raise InputError(f"the text of a source that moves is missing; {_AGAIN}")
            return SourceBounds(error, remainder)
        written = check_keys(parse_toml(text).get("plant"), "[plant]", *SECTIONS["plant"])
        time, modes = read_modes(written, Scope(parameters))
        for mode, (_, A, source) in enumerate(modes):
            if not any(form.rates for form in source.forms(np.zeros(1))):
                continue
            if (len(modes), len(A)) != remainder.shape:
                raise InputError(f"the stored plant is not that of its file; {_AGAIN}")
            where, b, step = f"[plant], mode {mode}", plant.b[:, mode], plant.sample_time
            if time == "discrete":
                found = _at_the_samples(source, step, len(b), where)
            else:
                found = enclose(A, source, step, len(b), where)
            error = np.maximum(error, _check_b(found, b, ALLOWANCE * size, plant.states, where))
            if flow:
                remainder[mode] = _check_remainder(found, flow, mode, step, where)
    except InputError as fault:
        return SourceBounds(error + np.inf, remainder + np.inf, str(fault))
    return SourceBounds(error, remainder)


def _at_the_samples(source: Signal, step: float, period: int, where: str) -> Integral:
    """In discrete time a source has only its values at the samples, so all of them are taken."""
    cycles = cycles_to_repeat(record(source).rates, period, step, where)
    b = source(step * np.arange(cycles * period).reshape(cycles, period))
    none = np.zeros(b.shape[2])
    return Integral(b, none, np.stack([b, b]), none, none)


def _check_b(
    found: Integral, b: Floats, allowed: Floats, states: tuple[str, ...], where: str
) -> Floats:
    """Return the most (n,) by which ``b`` (s, n) is wrong, or refuse it."""
    errors = np.abs(found.b - b) + found.error
    if (errors <= allowed).all():
        return np.asarray(errors.max(axis=(0, 1)))
    if (loose := found.error > allowed / 2).any():
        k = int(np.argmax(loose))
        raise InputError(
            f"{where}: what the source term adds to {states[k]} in a sample can be bounded only to "
            f"within {found.error[k]:.2g}, and a proof needs {allowed[k] / 2:.2g}; smooth the "
            "source, write it without parts that cancel, or shorten sample_time"
        )
    cycle, phase, k = np.argwhere(~(errors <= allowed))[0]
    true, stored = found.b[cycle, phase, k], b[phase, k]
    adds = f"in phase {phase} it adds {true:.10g} to {states[k]}"
    if cycle:
        raise InputError(
            f"{where}: the source term does not repeat after the cycle's {len(b)} samples: {adds} "
            f"in cycle {cycle}, but {stored:.10g} in cycle 0; its waves repeat after "
            f"{len(found.b) * len(b)} samples, so make that the period, or change their frequency"
        )
    raise InputError(
        f"{where}: the stored b is not that of the source term: {adds}, not {stored:.10g}; {_AGAIN}"
    )


def _check_remainder(found: Integral, flow: Flow, mode: int, step: float, where: str) -> Floats:
    """Return a proven remainder (n,) against the flow's chords, or refuse a false stored one."""
    chord = np.stack([flow.b[:, mode], flow.b[:, mode] + step * flow.slope[:, mode]])
    shift = np.abs(found.ends - chord[:, None]).max(axis=(0, 1, 2))
    if (false := found.strayed - shift > flow.remainder[mode]).any():
        k = int(np.argmax(false))
        raise InputError(
            f"{where}: the source term strays from its chord by {found.strayed[k]:.4g}, but the "
            f"stored remainder is {flow.remainder[mode, k]:.4g}; {_AGAIN}"
        )
    return np.maximum(flow.remainder[mode], found.remainder + shift)
