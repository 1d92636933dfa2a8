"""The switched affine plant, in discrete time."""

from dataclasses import dataclass

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import (
    check_count,
    choice,
    floats,
    frozen,
    labels,
    positive,
    shaped,
)
from lcmpc_explicit.problem.discretise import hold
from lcmpc_explicit.problem.flow import Flow, held_flow
from lcmpc_explicit.problem.limits import MAX_INPUTS, MAX_MODES, MAX_OUTPUTS, MAX_STATES

TIMES = ("continuous", "discrete")


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """The plant ``x+ = A[mode] x + b[phase % s, mode]``, ``y = C[mode] x + d[mode]``.

    Take it from ``Problem.plant``, which has checked it. All arrays are read-only.

    Attributes
    ----------
    A : (m, n, n) array
    b : (s, m, n) array
        s is 1, or the period when the plant has a periodic source.
    C : (m, ny, n) array
    d : (m, ny) array
    u : (m, nu) array
        The control set: the switch values of each mode.
    sample_time : float
        In seconds.
    states, inputs, outputs : tuple of str
    """

    A: Floats
    b: Floats
    C: Floats
    d: Floats
    u: Floats
    sample_time: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


def control_set(value: object, where: str) -> Floats:
    """Convert to (m, nu); a flat list gives one input."""
    u = floats(value, where)
    if u.ndim not in (1, 2):
        raise InputError(f"{where}: expected one row of switch values per mode")
    check_count(len(u), where, "modes", MAX_MODES)
    check_count(u[0].size, where, "inputs", MAX_INPUTS)
    return u.reshape(len(u), -1)


def _names(value: object, what: str, letter: str, count: int) -> tuple[str, ...]:
    if value is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    names = labels(value, what)
    if len(names) != count:
        raise InputError(f"{what}: the matrices have {count}, but {len(names)} are named")
    return names


def make_plant(
    *,
    A: object,
    b: object,
    C: object,
    d: object,
    u: object,
    sample_time: object,
    time: object,
    states: object,
    inputs: object,
    outputs: object,
    period: int,
) -> tuple[Plant, Flow | None]:
    """Check and sample the plant that :class:`Problem` was given; keep its flow if it has one."""
    step = positive(sample_time, "[plant] sample_time")
    u = control_set(u, "u")
    m, nu = u.shape
    A = floats(A, "A")
    n = A.shape[-1] if A.ndim > 1 else 1
    check_count(n, "A", "states", MAX_STATES)
    A = shaped(A, "A", "one square matrix, or one per row of u", (n, n), (m, n, n))
    A = np.broadcast_to(A, (m, n, n))
    b = shaped(b, "b", "modes x states, or period x modes x states", (m, n), (period, m, n))
    b = b.reshape(-1, m, n)

    if C is None:
        C = np.eye(n)
        outputs = _names(states, "states", "x", n) if outputs is None else outputs
    C = floats(C, "C")
    ny = C.shape[-2] if C.ndim > 1 else 1
    check_count(ny, "C", "outputs", MAX_OUTPUTS)
    C = shaped(C, "C", "outputs x states, or that per mode", (ny, n), (m, ny, n))
    d = np.zeros(ny) if d is None else d
    d = shaped(d, "d", "one per output, or that per mode", (ny,), (m, ny))

    flow = None
    if choice(time, "[plant] time", TIMES) == "continuous":
        flow = held_flow(A, b)
        sampled = [hold(A[mode], b[:, mode], step) for mode in range(m)]
        A = np.array([pair[0] for pair in sampled])
        b = floats(np.stack([pair[1] for pair in sampled], axis=1), "b over one sample")
    plant = Plant(
        A=frozen(A),
        b=frozen(b),
        C=frozen(np.broadcast_to(C, (m, ny, n))),
        d=frozen(np.broadcast_to(d, (m, ny))),
        u=u,
        sample_time=step,
        states=_names(states, "states", "x", n),
        inputs=_names(inputs, "inputs", "u", nu),
        outputs=_names(outputs, "outputs", "y", ny),
    )
    return plant, flow
