"""A source's tape in interval arithmetic, on the real axis and in the complex plane.

Intervals bound the source on a panel of time. Discs bound its analytic continuation around the
panel, and that bounds how far the source can be from its interpolant, however narrow a feature is.

Where a bound cannot be given, it is infinite or NaN. Underflow is ignored. A root or an inverse
sine is bounded over the part of an interval on which it is defined.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.geometry.interval import ROUNDING, Interval, outward
from lcmpc_explicit.problem.file.tape import Tape

_RADIUS_ROUNDING = 2.0**-40  # A disc's radius takes several operations, and need not be tight.
_USELESS = 2.0**44  # A disc this many times wider than its interval bounds no better than that.


class _Disc(NamedTuple):
    """The value is analytic, and within ``radius`` of the real ``centre``, around each panel."""

    centre: Floats
    radius: Floats


class Samples(NamedTuple):
    """What is known of a source's n entries on P panels with N nodes each."""

    values: Floats  # (P, N, n), at the nodes
    doubt: Floats  # (P, n), the most by which one of these can be wrong
    variation: Floats  # (P, n), the most by which the continuation differs from a constant
    rough: Bools  # (P,), whether the doubt holds more than rounding


@np.errstate(all="ignore")
def sample(tape: Tape, nodes: Floats, reach: float) -> Samples:
    """Run a tape on panels with these nodes (P, N), in rising order and with both ends.

    The discs of time have a radius of ``reach`` half panels. A step that is not analytic there,
    such as ``abs`` at its kink, is replaced by an unknown constant within its interval. The result
    holds for every value of that constant, and so for the one that is right at any given instant.
    """
    first, last = nodes[:, :1], nodes[:, -1:]
    slack = ROUNDING * last
    # Column 0 of an interval holds the value all over a panel, and the others hold it at the nodes.
    intervals: list[Interval] = []
    discs: list[_Disc] = []
    rough = np.zeros(len(nodes), bool)
    for name, operands, number in tape.operations:
        if name == "time":
            interval = Interval(np.hstack([first, nodes]) - slack, np.hstack([last, nodes]) + slack)
            disc = _Disc((first + last) / 2, reach * ((last - first) / 2 + slack) + slack)
        elif name == "constant":
            value = np.full((1, 1), number)
            interval, disc = Interval(value, value), _Disc(value, np.zeros((1, 1)))
        else:
            given, around = [intervals[k] for k in operands], [discs[k] for k in operands]
            if name == "power" and tape.operations[operands[1]].name == "constant":
                exponent = tape.operations[operands[1]].number
                interval = outward(*_power(given[0], exponent))
                disc = _widened(*_disc_power(around[0], exponent))
            else:
                interval, disc = _on_intervals(name, *given), _on_discs(name, given[0], *around)
            low, high = interval.least[:, :1], interval.most[:, :1]
            if (unknown := ~(disc.radius <= _USELESS * (high - low))).any():
                interval = Interval(
                    *np.where(unknown, [low, high], [interval.least, interval.most])
                )
                disc = _Disc(*np.where(unknown, _widened((low + high) / 2, (high - low) / 2), disc))
                rough |= (unknown & (low != high))[:, 0]
        intervals.append(interval)
        discs.append(disc)

    def gather(parts: list[Floats], columns: int) -> Floats:
        return np.stack([np.broadcast_to(part, (len(nodes), columns)) for part in parts], axis=2)

    columns = nodes.shape[1] + 1
    low = gather([intervals[k].least for k in tape.results], columns)[:, 1:]
    high = gather([intervals[k].most for k in tape.results], columns)[:, 1:]
    variation = gather([discs[k].radius for k in tape.results], 1)[:, 0]
    return Samples((low + high) / 2, (high - low).max(axis=1) / 2, variation, rough)


def _on_intervals(name: str, x: Interval, y: Interval | None = None) -> Interval:
    if y is None:
        return outward(*_function(name, x))
    if name == "add":
        return x + y
    if name == "subtract":
        return x + -y
    if name == "power":
        return _on_intervals("exp", _on_intervals("log", x) * y)
    return x * (outward(*_reciprocal(y)) if name == "divide" else y)


def _function(name: str, x: Interval) -> tuple[Floats, Floats]:
    """The extremes of a function of one value, in either order."""
    low, high = x.least, x.most
    if name == "absolute":
        return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
    if name == "rectify":
        return 2 * np.maximum(low, 0), 2 * np.maximum(high, 0)
    if name in ("sqrt", "log", "log10"):
        low = np.maximum(low, 0)
    elif name in ("arcsin", "arccos"):
        low, high = np.maximum(low, -1), np.minimum(high, 1)
    function: Callable[[Floats], Floats] = getattr(np, name)
    one, other = function(low), function(high)
    if name == "tan":
        pole = _meets(x, np.pi / 2, np.pi)
        return np.where(pole, -np.inf, one), np.where(pole, np.inf, other)
    if name in ("sin", "cos"):
        peak = np.pi / 2 if name == "sin" else 0.0
        return (
            np.where(_meets(x, peak + np.pi, 2 * np.pi), -1, np.minimum(one, other)),
            np.where(_meets(x, peak, 2 * np.pi), 1, np.maximum(one, other)),
        )
    return one, other  # The remaining functions are monotonic.


def _meets(x: Interval, point: float, spacing: float) -> Bools:
    """Whether an interval may hold ``point`` plus a whole multiple of ``spacing``."""
    low, high = (x.least - point) / spacing, (x.most - point) / spacing
    slack = ROUNDING * (1 + np.abs(low) + np.abs(high))
    return np.asarray(np.ceil(low - slack) <= high + slack)


def _reciprocal(x: Interval) -> tuple[Floats, Floats]:
    return (
        np.where((x.least < 0) & (x.most >= 0), -np.inf, 1 / x.most),
        np.where((x.least <= 0) & (x.most > 0), np.inf, 1 / x.least),
    )


def _power(x: Interval, exponent: float) -> tuple[Floats, Floats]:
    if exponent < 0:
        return _reciprocal(outward(*_power(x, -exponent)))
    low, high = _function("absolute", x) if exponent % 2 == 0 else (x.least, x.most)
    return (np.maximum(low, 0) if exponent % 1 else low) ** exponent, high**exponent


def _widened(centre: Floats, radius: Floats) -> _Disc:
    """A computed disc, with room for its rounding."""
    return _Disc(centre, radius * (1 + _RADIUS_ROUNDING) + ROUNDING * np.abs(centre))


def _over(numerator: Floats, gap: Floats) -> Floats:
    """A quotient whose divisor is the distance to a singularity; infinite once that is reached."""
    return np.where(gap > 0, numerator / gap, np.inf)


def _on_discs(name: str, real: Interval, x: _Disc, y: _Disc | None = None) -> _Disc:
    """``real`` is the interval of ``x``, which decides the branch of ``abs``."""
    if y is None:
        return _widened(*_disc_function(name, real, x))
    if name in ("add", "subtract"):
        return _widened(getattr(np, name)(x.centre, y.centre), x.radius + y.radius)
    if name == "power":
        return _on_discs("exp", real, _on_discs("multiply", real, _on_discs("log", real, x), y))
    if name == "divide":
        y = _widened(*_disc_power(y, -1))
    spread = np.abs(x.centre) * y.radius + x.radius * (np.abs(y.centre) + y.radius)
    return _widened(x.centre * y.centre, spread)


def _disc_function(name: str, real: Interval, x: _Disc) -> tuple[Floats, Floats]:
    """Each radius comes from an addition theorem, or from a bound on the derivative in the disc."""
    c, r = x
    if name in ("absolute", "rectify"):
        positive, negative = real.least[:, :1] >= 0, real.most[:, :1] <= 0
        slope = np.where(positive, 1, -1) + (name == "rectify")
        return slope * c, np.where(positive | negative, np.abs(slope) * r, np.inf)
    if name == "sqrt":
        return _disc_power(x, 0.5)
    if name == "tan":
        return _on_discs("divide", real, _on_discs("sin", real, x), _on_discs("cos", real, x))
    value = getattr(np, name)(c)
    if name in ("sin", "cos"):
        slope = np.abs(np.cos(c) if name == "sin" else np.sin(c))
        return value, slope * np.sinh(r) + np.abs(value) * 2 * np.sinh(r / 2) ** 2
    if name == "exp":
        return value, np.exp(c + r) * -np.expm1(-r)
    if name in ("log", "log10"):
        return value, _over(r, c - r)
    if name == "arctan":  # The derivative has its poles at i and -i.
        gap = np.hypot(1, c) - r
        return value, _over(r, gap * np.abs(gap))
    if name == "tanh":  # The derivative is 1 / cosh^2, and |cosh(a + ib)|^2 = sinh^2 a + cos^2 b.
        least = np.sinh(np.maximum(np.abs(c) - r, 0)) ** 2 + np.where(r < 1.5, np.cos(r) ** 2, 0)
        return value, _over(r, least)
    gap = 1 - np.abs(c) - r  # What remains is arcsin and arccos, which branch at 1 and -1.
    return value, _over(r, np.sqrt(gap * (gap + 2 * np.abs(c))) * np.sign(gap))


def _disc_power(x: _Disc, exponent: float) -> tuple[Floats, Floats]:
    """The derivative is greatest at the point of the disc that is nearest to 0, or furthest."""
    c, r = x
    nearest, furthest = (c if exponent % 1 else np.abs(c)) - r, np.abs(c) + r
    slope = abs(exponent) * (furthest if exponent >= 1 else nearest) ** (exponent - 1)
    entire = exponent >= 1 and not exponent % 1
    return c**exponent, np.where(entire | (nearest > 0), slope * r, np.inf)
