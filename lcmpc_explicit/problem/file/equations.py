"""The ``[plant]`` section of a problem file, turned into discrete-time matrices."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import (
    check_count,
    check_keys,
    choice,
    floats,
    labels,
    positive,
    shaped,
    shown,
)
from lcmpc_explicit.problem.discretise import hold, integrate
from lcmpc_explicit.problem.file.expression import Scope
from lcmpc_explicit.problem.file.quadrature import Integral, enclose
from lcmpc_explicit.problem.file.signals import Signal
from lcmpc_explicit.problem.file.syntax import NAME
from lcmpc_explicit.problem.flow import moving_flow
from lcmpc_explicit.problem.limits import MAX_INPUTS, MAX_MODES, MAX_OUTPUTS, MAX_STATES
from lcmpc_explicit.problem.plant import TIMES, control_set

_Mode = tuple[Floats, Floats, Signal]  # u, A and the source b(t).
_AGREEMENT = 1e-10  # Of the largest b: ten times the tolerance of its estimate.


def check_name(name: str, where: str) -> None:
    """Refuse a name that no expression could refer to."""
    if not (re.fullmatch(NAME, name) and name.isidentifier() and "·" not in name):
        raise InputError(
            f"{where}: {shown(name)} cannot be a name; "
            "use letters, digits and _, and start with a letter"
        )


def declared(plant: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """Return the list under ``states``, ``inputs`` or ``outputs``."""
    names = labels(plant[key], f"[plant] {key}")
    most = {"states": MAX_STATES, "inputs": MAX_INPUTS, "outputs": MAX_OUTPUTS}[key]
    check_count(len(names), f"[plant] {key}", key, most)
    return names


def row_signal(row: object, where: str, size: int, what: str, scope: Scope) -> Signal:
    """Read a list of ``size`` expressions that may vary with time."""
    entries = row if isinstance(row, list) else [row]
    shaped(np.zeros(len(entries)), where, f"one per {what}", (size,))
    return Signal({f"{where}[{i}]": entry for i, entry in enumerate(entries)}, scope)


def _in_mode(scope: Scope, inputs: tuple[str, ...], u: Floats) -> Scope:
    return replace(scope, values={**scope.values, **dict(zip(inputs, u.tolist(), strict=True))})


def _from_equations(plant: Mapping[str, Any], key: str, scope: Scope) -> list[_Mode]:
    states, inputs = declared(plant, "states"), declared(plant, "inputs")
    if key not in plant or "control_set" not in plant:
        raise InputError(f"[plant]: give control_set and [plant.{key}], or else [[plant.modes]]")
    where = "[plant] control_set"
    rows = plant["control_set"]
    check_count(len(rows) if isinstance(rows, list) else 1, where, "modes", MAX_MODES)
    u = control_set(scope.numbers(rows, where), where)
    u = shaped(u, where, "modes x inputs", (len(u), len(inputs)))
    equations = check_keys(plant[key], f"[plant.{key}]", states)
    entries = {f"[plant.{key}] {state}": equations[state] for state in states}
    modes = []
    for row in u:
        signal = Signal(entries, replace(_in_mode(scope, inputs, row), states=states))
        modes.append((row, np.array([f.slope[:-1] for f in signal.forms(np.zeros(1))]), signal))
    return modes


def _from_matrices(plant: Mapping[str, Any], scope: Scope) -> list[_Mode]:
    n, inputs = len(declared(plant, "states")), declared(plant, "inputs")
    for key in ("control_set", "derivatives", "next"):
        if key in plant:
            raise InputError(f"[plant]: [[plant.modes]] takes the place of {key}; remove one")
    if not isinstance(plant["modes"], list):
        raise InputError("[plant]: start each mode with [[plant.modes]], in double brackets")
    check_count(len(plant["modes"]), "[[plant.modes]]", "modes", MAX_MODES)
    modes = []
    for index, mode in enumerate(plant["modes"]):
        where = f"[[plant.modes]] {index}"
        check_keys(mode, where, ("u", "A", "b"))
        u = scope.numbers(mode["u"], f"{where}, u")
        u = shaped(u, f"{where}, u", "one per input", (len(inputs),))
        inner = _in_mode(scope, inputs, u)
        A = inner.numbers(mode["A"], f"{where}, A")
        A = shaped(A, f"{where}, A", "a row per state", (n, n))
        modes.append((u, A, row_signal(mode["b"], f"{where}, b", n, "state", inner)))
    return modes


def read_modes(plant: Mapping[str, Any], scope: Scope) -> tuple[str, list[_Mode]]:
    """Return "continuous" or "discrete", and each mode as the file gives it."""
    time = choice(plant.get("time", "continuous"), "[plant] time", TIMES)
    key, other = ("derivatives", "next") if time == "continuous" else ("next", "derivatives")
    if "modes" in plant:
        return time, _from_matrices(plant, scope)
    if other in plant:
        raise InputError(
            f'[plant.{other}] does not go with time = "{time}"; '
            f"write [plant.{key}], or change time in [plant]"
        )
    return time, _from_equations(plant, key, scope)


def _sample_moving(
    A: Floats, source: Signal, found: Integral, step: float, where: str
) -> tuple[Floats, Floats]:
    """Return the sampled A and b (period, n) of a mode whose source moves.

    The quick estimate of b is taken where the proven integral confirms it, because the fingerprints
    of stored tables and of their exports cover its last bits.
    """
    b = found.b[0]
    with suppress(InputError):
        transition, estimate = integrate(A, source, step, len(b), where)
        if (np.abs(estimate - b) <= found.error + _AGREEMENT * np.abs(b).max(axis=0)).all():
            return transition, estimate
    return hold(A, b, step)[0], b


def read_plant(plant: Mapping[str, Any], scope: Scope, period: int) -> dict[str, Any]:
    """Return the plant's share of the arguments of :class:`Problem`, in discrete time."""
    states, inputs, outputs = (declared(plant, key) for key in ("states", "inputs", "outputs"))
    where = "[plant] sample_time"
    step = positive(scope.numbers(plant["sample_time"], where), where)
    time, modes = read_modes(plant, scope)
    varies = [source.varies(period, step) for _, _, source in modes]
    times = step * np.arange(period if any(varies) else 1)
    sampled, readings, remainder = [], [], np.zeros((len(modes), len(states)))
    for index, (u, A, source) in enumerate(modes):
        if time == "discrete":
            sampled.append((A, source(times)))
        elif varies[index]:
            where = f"[plant], mode {index}"
            found = enclose(A, source, step, period, where)
            sampled.append(_sample_moving(A, source, found, step, where))
            later_chords = np.abs(found.ends - found.ends[:, :1]).max(axis=(0, 1, 2))
            remainder[index] = found.remainder + later_chords
        else:
            sampled.append(hold(A, source(times), step))
        inner = replace(_in_mode(scope, inputs, u), states=states)
        readings.append([inner.evaluate(y, f"[plant] outputs[{i}]") for i, y in enumerate(outputs)])
    flow = None
    if time == "continuous":
        _, matrices, sources = zip(*modes, strict=True)
        flow = moving_flow(np.array(matrices), list(sources), remainder, times, step)
    return {
        "_flow": flow,
        "A": np.array([A for A, _ in sampled]),
        "b": floats(np.stack([b for _, b in sampled], axis=1), "[plant]: b over one sample"),
        "C": np.array([[form.slope[:-1] for form in row] for row in readings]),
        "d": np.array([[form.offset for form in row] for row in readings]),
        "u": np.array([u for u, _, _ in modes]),
        "sample_time": step,
        "time": "discrete",
        "states": states,
        "inputs": inputs,
        "outputs": outputs,
    }
