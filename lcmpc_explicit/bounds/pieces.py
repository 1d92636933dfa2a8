"""The box of a family's parameters, cut into pieces on which affine arithmetic is tight."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.affine import Affine
from lcmpc_explicit.bounds.family import Family
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.geometry.interval import Interval

# For each range or tolerance, the shares of it at which it is cut, in rising order.
Cuts = Mapping[str, Sequence[float]]
Rows = Callable[[Family, Sequence[Any]], list[list[list[Any]]]]
_Values = TypeVar("_Values", Affine, Interval)
_MOST_PIECES = 256
_FINE = 0.01  # of a step: a remainder that is not worth more pieces
_LEAST_GAIN = 0.99  # twice the pieces must bring the remainder below this share of what it was
_USELESS = 1e6  # of a step: a remainder that no longer tells a good cut from a bad one


def _sides(family: Family, cuts: Cuts) -> list[Floats]:
    """Each parameter's pieces (pieces, 2). With the cuts in any order, they cover its range."""
    sides = []
    for name, least, most in zip(family.names, family.lower, family.upper, strict=True):
        edges = [least, *(least + share * (most - least) for share in cuts.get(name, ())), most]
        sides.append(np.array(list(itertools.pairwise(edges))))
    return sides


def count_pieces(cuts: Cuts, names: Sequence[str]) -> int:
    """The number of pieces into which the box of these parameters is cut."""
    return math.prod(len(cuts.get(name, ())) + 1 for name in names)


def flow_rows(family: Family, point: Sequence[Any]) -> list[list[list[Any]]]:
    """For each mode, the file's ``[A b]`` over a row of zeros."""
    n = len(family.problem.lower)
    return [[*rows[:n], [0.0] * (n + 1)] for rows in family.rows(point)]


def evaluate_on_pieces(family: Family, cuts: Cuts, rows_at: Rows) -> Affine:
    """Each mode's rows on each piece: shape (pieces, m, rows, n + 1).

    The pieces are in C order over the parameters, so those of the tolerances vary fastest.
    """
    k = len(family.names)
    low, high = _ends(family, cuts)
    slack = 2.0**-50 * (np.abs(low) + np.abs(high))
    point = [
        Affine((low[i] + high[i]) / 2, np.outer(np.eye(k)[i], high[i] - low[i]) / 2, slack[i])
        for i in range(k)
    ]
    zero = Affine(np.zeros(low.shape[1]), np.zeros(low.shape), np.zeros(low.shape[1]))
    return _gather(zero, rows_at(family, point))


def hull_on_pieces(family: Family, cuts: Cuts, rows_at: Rows) -> Interval:
    """The same in plain interval arithmetic."""
    low, high = _ends(family, cuts)
    zero = Interval(*np.zeros((2, low.shape[1])))
    return _gather(zero, rows_at(family, list(map(Interval, low, high))))


def _ends(family: Family, cuts: Cuts) -> Floats:
    """The least and the most (2, k, pieces) of each parameter on each piece."""
    pieces = list(itertools.product(*_sides(family, cuts)))
    return np.sort(np.reshape(pieces, (len(pieces), len(family.names), 2))).T


def _gather(zero: _Values, modes: list[list[list[Any]]]) -> _Values:
    """Nested lists of values like ``zero``, or of numbers, as one value with three more axes."""
    entries = [vars(zero.lift(entry)).values() for rows in modes for row in rows for entry in row]
    parts = (np.stack(part, axis=-1) for part in zip(*entries, strict=True))
    shape = len(modes), len(modes[0]), len(modes[0][0])
    return type(zero)(*(part.reshape(*part.shape[:-1], *shape) for part in parts))


def refine_cuts(
    family: Family, remainder: Callable[[Cuts], Floats], fixed: Cuts | None = None
) -> dict[str, list[float]]:
    """Double the pieces of one parameter after another, each time where it helps most.

    ``remainder`` gives, for some cuts, what their bounds add (pieces, m, n) to the next state.
    If the tolerances have ``fixed`` cuts, only the ranges are cut further.
    """
    problem = family.problem
    cuts = {name: list((fixed or {}).get(name, ())) for name in family.names}
    names = tuple(problem.ranges) if fixed else family.names
    size = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    change = np.abs(problem.plant.A - np.eye(len(size))) @ size + np.abs(problem.plant.b[0])
    step = np.maximum(change.max(axis=0), 1e-9 * size)

    def looseness(trial: Cuts) -> float:
        with np.errstate(all="ignore"):
            loose = remainder(trial) / step
        if not loose.max() < _USELESS:  # then no one cut may help, so narrow the widest piece
            return _USELESS * (1e3 + _widest(family, trial))
        return float(loose.max(axis=1).mean(axis=0).sum() + loose.max())

    found = looseness(cuts)
    while found > _FINE and names and 2 * count_pieces(cuts, family.names) <= _MOST_PIECES:
        trials = [(looseness(trial), trial) for trial in _doublings(family, cuts, names)]
        least, finer = min(trials, key=lambda pair: pair[0])
        if _LEAST_GAIN * found < least < _USELESS:
            break
        found, cuts = least, finer
    with np.errstate(all="ignore"):
        if not np.isfinite(evaluate_on_pieces(family, cuts, flow_rows).size).all():
            raise InputError(
                "[ranges]: the equations cannot be bounded over the ranges and tolerances; narrow "
                "the range of any parameter that a divisor, a root or a logarithm depends on"
            )
    return cuts


def _doublings(
    family: Family, cuts: dict[str, list[float]], names: Sequence[str]
) -> list[dict[str, list[float]]]:
    """Each way to give one parameter twice its pieces: evenly, or in equal ratios."""
    found = []
    for name, least, most in zip(names, family.lower, family.upper, strict=False):
        even = np.linspace(0, 1, 2 * len(cuts[name]) + 3)[1:-1]
        found.append(cuts | {name: even.tolist()})
        if least * most > 0 and not 0.5 < (ratio := most / least) < 2:  # a load spans decades
            found.append(cuts | {name: ((ratio**even - 1) / (ratio - 1)).tolist()})
    return found


def _widest(family: Family, cuts: Cuts) -> float:
    """The sum over the parameters of the widest piece, relative to the values in it.

    A parameter of one sign is measured by the logarithm of its ends' ratio, so that a load of
    several decades still counts as the widest after its first cuts.
    """
    total = 0.0
    for side in _sides(family, cuts):
        if side[0, 0] * side[-1, 1] > 0:
            total += np.abs(np.log(side[:, 1] / side[:, 0])).max()
        else:
            total += np.ptp(side, axis=1).max() / np.abs(side).max()
    return total
