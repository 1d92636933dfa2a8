"""How numerical loops are compiled, and the steps that several of them share.

A kernel is called from Python. A step is a plain function that is compiled into each kernel that
calls it; it allocates nothing, and so never touches a reference count that threads would contend
for. Steps take the number of states as the length of a tuple, ``axes``: numba knows that length
when it compiles, so their loops unroll.

Whole-array operations, a copy from one slice to another above all, take numba seconds to compile.
Kernels use plain loops, and mostly get their scratch space from the caller.
"""

import functools
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

from lcmpc_explicit import __version__
from lcmpc_explicit.arrays import Floats, Ints

Axes = tuple[int, ...]  # an entry for each state
_Function = TypeVar("_Function", bound=Callable[..., Any])

# numba's cache notices edits only to a kernel's own file. So this file, and the constants that a
# kernel's module imports, are part of its name.
_EDITION = zlib.crc32(__version__.encode() + Path(__file__).read_bytes())
_OPTIONS: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile ``function`` on first use, to run without the interpreter's lock."""
    constants = [item for item in function.__globals__.items() if isinstance(item[1], int | float)]
    function.__qualname__ += f"_{zlib.crc32(repr(constants).encode(), _EDITION):08x}"
    try:
        return cast(_Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found no folder that it can write to
        _warn_of_no_cache()
        return cast(_Function, njit(**_OPTIONS)(function))


def step(function: _Function) -> _Function:
    """Let kernels call ``function``."""
    return cast(
        _Function, register_jitable(forceinline=True, _nrt=False, no_cfunc_wrapper=True)(function)
    )


@functools.cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "neither the installed package nor your home folder can be written to, so every run "
        "compiles its kernels again; set NUMBA_CACHE_DIR to a folder of your own",
        stacklevel=1,
    )


@step
def dot(a: Floats, b: Floats, axes: Axes) -> float:
    """``a' b``."""
    total = 0.0
    for i in range(len(axes)):
        total += a[i] * b[i]
    return total


@step
def abs_dot(a: Floats, b: Floats, axes: Axes) -> float:
    """``|a|' b``: how far ``a' x`` can move while ``x`` moves by up to ``b``."""
    total = 0.0
    for i in range(len(axes)):
        total += abs(a[i]) * b[i]
    return total


@step
def affine(A: Floats, b: Floats, x: Floats, out: Floats, axes: Axes) -> None:
    """``out = A x + b``."""
    for i in range(len(axes)):
        out[i] = dot(A[i], x, axes) + b[i]


@step
def add_quadratic(total: float, M: Floats, x: Floats, centre: Floats, axes: Axes) -> float:
    """``total + z' M z``, with ``z = x - centre``."""
    for i in range(len(axes)):
        row = 0.0
        for k in range(len(axes)):
            row += M[i, k] * (x[k] - centre[k])
        total += row * (x[i] - centre[i])
    return total


@step
def quadratic_and_slope(M: Floats, x: Floats, centre: Floats, Mz: Floats, axes: Axes) -> float:
    """``z' M z``, with ``z = x - centre``; ``Mz`` receives half its gradient."""
    total = 0.0
    for i in range(len(axes)):
        row = 0.0
        for k in range(len(axes)):
            row += M[i, k] * (x[k] - centre[k])
        Mz[i] = row
        total += row * (x[i] - centre[i])
    return total


@step
def in_box(lower: Floats, upper: Floats, x: Floats, axes: Axes) -> bool:
    """``lower <= x <= upper``."""
    inside = True
    for i in range(len(axes)):
        inside &= (x[i] >= lower[i]) & (x[i] <= upper[i])
    return inside


@step
def in_polytope(H: Floats, h: Floats, x: Floats, axes: Axes) -> bool:
    """``H x <= h``."""
    for row in range(len(h)):  # noqa: SIM110 - numba has no generator expressions
        if not dot(H[row], x, axes) <= h[row]:
            return False
    return True


@step
def cell_centre(
    lower: Floats, width: Floats, cells: Ints, cell: int, out: Floats, axes: Axes
) -> None:
    """``out`` receives the centre of the cell with this number."""
    for i in range(len(axes) - 1, -1, -1):
        out[i] = lower[i] + (cell % cells[i] + 0.5) * width[i]
        cell //= cells[i]


@step
def cell_number(lower: Floats, scale: Floats, cells: Ints, x: Floats, axes: Axes) -> int:
    """The number of the cell that holds ``x``, which is in the box; ``scale`` is 1 / width."""
    cell = 0
    for i in range(len(axes)):
        cell = cell * cells[i] + min(int((x[i] - lower[i]) * scale[i]), cells[i] - 1)
    return cell
