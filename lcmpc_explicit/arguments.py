"""Checks on the states, phases and counts that public functions are called with."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.errors import InputError


def as_states(x: ArrayLike, n: int) -> tuple[Floats, bool]:
    """``x`` as an (M, n) array, and whether it was a single state."""
    try:
        states = np.ascontiguousarray(x, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"state: not an array of numbers; give {n} numbers a state") from None
    if states.ndim > 2 or states.shape[-1] != n:
        raise InputError(
            f"state: has shape {states.shape}, but the plant has {n} states; "
            f"give shape ({n},) or (M, {n})"
        )
    return states.reshape(-1, n), states.ndim == 1


def as_state(x: ArrayLike, n: int) -> Floats:
    """``x`` as one state, shape (n,)."""
    states, single = as_states(x, n)
    if not single:
        raise InputError(f"state: has shape {states.shape}; give one state, of shape ({n},)")
    return states[0]


def as_index(value: object, count: int, name: str) -> int:
    """``value`` as one phase or mode out of ``count``."""
    if not isinstance(value, int | np.integer) or not 0 <= value < count:
        raise InputError(f"{name}: {value!r} is out of range; give one from 0 to {count - 1}")
    return int(value)


def as_states_and_phases(x: ArrayLike, phase: ArrayLike, n: int) -> tuple[Floats, Ints, bool]:
    """States (M, n), phases (M,) and whether there was one of each.

    One state may go with many phases, or one phase with many states. A phase that is no whole
    number becomes -1, which every caller treats as out of range.
    """
    states, single = as_states(x, n)
    try:
        phases = np.asarray(phase)
        if phases.dtype.kind not in "iu":
            real = phases.astype(np.float64)
            phases = np.where((real == np.floor(real)) & (np.abs(real) < 2**31), real, -1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"phase: {phase!r} is not an integer; phases count from 0") from None
    if single and phases.ndim == 1:
        states, single = states.repeat(len(phases), axis=0), False
    if phases.shape not in ((), (len(states),)):
        raise InputError(
            f"phase: has shape {phases.shape} for {len(states)} states; "
            "give one phase, or one for each state"
        )
    if phases.ndim == 0:
        return states, np.full(len(states), phases.astype(np.int64)), single
    return states, np.ascontiguousarray(phases, dtype=np.int64), single


def require_count(value: object, name: str) -> int:
    """``value`` as a positive whole number."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name}: {value!r} is not a positive whole number; give 1 or more")
    return int(value)
