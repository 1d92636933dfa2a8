"""Checks on the arrays that sets are made from and asked about."""

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError


def frozen(value: ArrayLike, shape: tuple[int | None, ...], name: str) -> Floats:
    """Return a finite, read-only float64 copy of the given shape; None allows any length."""
    wanted = " x ".join("any" if size is None else str(size) for size in shape) or "1"
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of {wanted} numbers") from None
    if array.ndim != len(shape) or any(
        size not in (None, actual) for size, actual in zip(shape, array.shape, strict=True)
    ):
        raise InputError(f"{name} must be an array of {wanted} numbers, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    array.flags.writeable = False
    return array


def points(x: ArrayLike, n: int) -> Floats:
    """Return one point (n,) or several (..., n) as floats."""
    array = np.asarray(x, dtype=np.float64)
    if array.shape[-1:] != (n,):
        raise InputError(f"points must have shape ({n},) or (M, {n}), not {array.shape}")
    return array
