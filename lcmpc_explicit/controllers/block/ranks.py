"""The compiled tests of a sequence in a cell: whether it is safe, and what rank it needs.

These are conditions (b) to (e) of Theorem 6 in docs/guarantees.md, with wider margins than the
checker's. If rho bounds the factor by which V grows over a block, the sequence's weight is
``gain * log(rho) + 1``. The cell's rank must be at least that weight plus the rank of every cell in
which the next reading can lie. States are measured as in `Moves`.
"""

import math
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.block.forest import AXIS_BITS, CHILD, RANK, SPLIT, STAMP, Forest
from lcmpc_explicit.controllers.block.moves import Moves
from lcmpc_explicit.kernels import abs_dot, affine, kernel, quadratic_and_slope, step

LOST = 2**30  # the rank of a cell that cannot be proven
ABOVE_CEILING = -2  # stands for the sequence of a cell that no run can reach, as V is too high
_FREE = -(2**28)  # the weight of a move whose successors may have any rank
_ROUND_UP = 1 + 1e-9  # more than the checker's, so that the two never disagree
_LEAST_RATIO = 1e-12  # of the next V to the present one; it keeps the logarithm finite
_FACE_MARGIN = 1e-4  # in cells; it covers the rounding in the inverse of a block's matrix
# A cell that ruled out one sequence is likely to rule out the next, so the last few are kept and
# tested before the tree is searched.
_BLOCKERS = 4
_STACK_PER_AXIS = 16  # a search holds one box for each halving, and MOST_BITS is below this


class GameConstants(NamedTuple):
    """The constants of one game."""

    gain: float
    core: float
    ceiling: float
    disturbed: bool
    most_rank: int  # 0 if only safety is at stake


class Needs(NamedTuple):
    """What a sweep finds for each cell."""

    need: Ints  # the least rank that some sequence allows, or LOST
    centre_has_move: Bools  # a lost cell's centre has a safe move, so halving the cell may help


class Scratch(NamedTuple):
    """Working arrays, which describe the cell and the sequence that are being tested."""

    z: Floats  # (n,), the cell's centre
    half: Floats  # (n,), the cell's half widths plus the reading's error
    slope: Floats  # (n,), half the gradient of V at the centre
    image: Floats  # (n,)
    image_slope: Floats  # (n,)
    reach: Floats  # (n,), how far the next reading can lie from the centre's image
    thickness: Floats  # (n,), the same distance across the image's own faces
    zero: Floats  # (n,)
    box32: Floats  # (2, n), z and half in float32
    breach: Floats  # (2, S), float32: the worst limit over the cell, and at its centre
    weight: Ints  # (S,)
    stack: Ints
    blockers: Ints


def make_scratch(moves: Moves) -> Scratch:
    """Working space for one thread."""
    n = len(moves.axes)
    count = moves.A.shape[1]
    return Scratch._make(
        [
            *np.zeros((8, n)),
            *(np.zeros((2, size), np.float32) for size in (n, count)),
            *(np.zeros(size, np.int64) for size in (count, _STACK_PER_AXIS * n, _BLOCKERS)),
        ]
    )


class _Cell(NamedTuple):
    root: int
    next_root: int
    value: float  # V at the centre
    least: float  # a lower bound on V over the cell
    divisor: float  # V across a quarter of the cell; a ratio of V never divides by less


@kernel
def find_needed_ranks(
    moves: Moves,
    constants: GameConstants,
    forest: Forest,
    cells: Ints,
    since: int,
    scratch: Scratch,
    needs: Needs,
) -> None:
    """Find the least rank, from its present one up, that each cell needs.

    A cell keeps its sequence unless that can lead to a cell whose rank has become too high. Only
    the ranks that rose in sweep ``since`` or later need to be looked at for this.
    """
    for k, number in enumerate(cells):
        cell = _load_cell(moves, forest, number, scratch)
        rank = forest.nodes[number, RANK]
        needs.need[k] = rank
        s = forest.sequence[number]
        if cell.least > constants.ceiling:
            forest.sequence[number] = ABOVE_CEILING
            continue
        if s >= 0:
            _place_image(moves, cell, s, scratch)
            most = rank - forest.weight[number]
            if _highest_rank(moves, forest, cell, s, most, most, since, scratch) <= most:
                continue
        _find_breaches(moves, cell.root, 0, len(scratch.weight), scratch)
        needs.need[k] = _choose_sequence(moves, constants, forest, cell, number, scratch)
        needs.centre_has_move[k] = needs.need[k] == LOST and _centre_has_move(
            moves, forest, cell, scratch
        )


@kernel
def allow_sequences(
    moves: Moves,
    constants: GameConstants,
    forest: Forest,
    cells: Ints,
    only: Ints,
    starts: bool,
    scratch: Scratch,
    allowed: Bools,
) -> None:
    """Clear each entry of ``allowed`` (M, S) whose sequence the ranks do not prove in its cell.

    If ``only`` is not empty, it names one sequence for each cell, and ``allowed`` is (M, 1). With
    ``starts``, the test is whether a run may begin with the sequence, whatever the cell's rank.
    """
    for k, number in enumerate(cells):
        cell = _load_cell(moves, forest, number, scratch)
        first = only[k] if len(only) else 0
        _find_breaches(moves, cell.root, first, first + allowed.shape[1], scratch)
        for s in range(first, first + allowed.shape[1]):
            wanted = allowed[k, s - first]
            allowed[k, s - first] = False
            if scratch.breach[0, s] > 0 or not wanted:
                continue
            if starts:
                most = _room_under_ceiling(moves, constants, cell, s, scratch)
            else:
                most = forest.nodes[number, RANK] - _weigh(moves, constants, cell, s, scratch)
            if most >= 0:
                _place_image(moves, cell, s, scratch)
                allowed[k, s - first] = (
                    _highest_rank(moves, forest, cell, s, most, most, 0, scratch) <= most
                )


@kernel
def mark_touched(
    moves: Moves, forest: Forest, cells: Ints, sequence: Ints, scratch: Scratch, touched: Bools
) -> None:
    """Mark every cell in which the reading can lie after these cells' sequences."""
    for k, number in enumerate(cells):
        cell = _load_cell(moves, forest, number, scratch)
        _place_image(moves, cell, sequence[k], scratch)
        scratch.stack[0] = cell.next_root
        top = 1
        while top:
            top -= 1
            node = scratch.stack[top]
            if forest.nodes[node, CHILD]:
                top = _push_children(forest.nodes, node, top, scratch)
            elif not touched[node] and _touches(
                moves, forest.box[node], cell, sequence[k], scratch
            ):
                touched[node] = True


@step
def _room_under_ceiling(
    moves: Moves, constants: GameConstants, cell: _Cell, s: int, scratch: Scratch
) -> int:
    """The highest rank that a cell may have, if a run's first block is to end in it."""
    n = len(moves.axes)
    A = moves.A[cell.root, s]
    half = scratch.half
    affine(A, moves.b[cell.root, s], scratch.z, scratch.image, moves.axes)
    most = quadratic_and_slope(
        moves.P[cell.next_root], scratch.image, scratch.zero, scratch.image_slope, moves.axes
    )
    for i in range(n):
        slope = 0.0
        for j in range(n):
            slope += scratch.image_slope[j] * A[j, i]
            most += abs(moves.next_P[cell.root, s, i, j]) * half[i] * half[j]
        most += 2 * abs(slope) * half[i]
    radius = (math.sqrt(most) + moves.radius[cell.root, s]) * _ROUND_UP
    return math.floor(min(constants.gain * math.log(constants.ceiling / radius**2), -_FREE))


@step
def _load_cell(moves: Moves, forest: Forest, number: int, scratch: Scratch) -> _Cell:
    """Put a cell into ``scratch``, and bound V over it by its tangent and by its norm."""
    n = len(moves.axes)
    root = forest.root[number]
    curve = 0.0
    divisor = 0.0
    for i in range(n):
        scratch.box32[0, i] = scratch.z[i] = forest.box[number, 0, i] - moves.origin[root, i]
        scratch.box32[1, i] = scratch.half[i] = forest.box[number, 1, i] + moves.error[i]
    for i in range(n):
        for j in range(n):
            entry = abs(moves.P[root, i, j])
            curve += entry * scratch.half[i] * scratch.half[j]
            divisor += entry * forest.box[number, 1, i] * forest.box[number, 1, j] / 4
    value = quadratic_and_slope(moves.P[root], scratch.z, scratch.zero, scratch.slope, moves.axes)
    gap = max(math.sqrt(max(value, 0.0)) - math.sqrt(curve), 0.0)
    least = max(value - 2 * abs_dot(scratch.slope, scratch.half, moves.axes), gap * gap)
    next_root = root + 1 if root + 1 < len(moves.P) else 0
    return _Cell(root, next_root, value, least / _ROUND_UP, divisor)


@step
def _find_breaches(moves: Moves, root: int, first: int, stop: int, scratch: Scratch) -> None:
    """Fill ``scratch.breach`` for the sequences from ``first`` to ``stop``; above 0 is unsafe.

    Most limits are far from most cells, so a limit is first bounded over all the sequences
    together. Only if that fails is it evaluated for each sequence.
    """
    n = len(moves.axes)
    for s in range(first, stop):
        scratch.breach[0, s] = scratch.breach[1, s] = -1
    for t in range(moves.limits.shape[1]):
        middle, spread = moves.limit_range[root, t, 0], moves.limit_range[root, t, 1]
        most = middle[n] + spread[n]
        for i in range(n):
            most += middle[i] * scratch.z[i] + abs(middle[i]) * scratch.half[i]
            most += spread[i] * (abs(scratch.z[i]) + scratch.half[i])
        if not most <= 0:
            _add_limit(
                moves.limits[root, t], first, stop, scratch.box32, scratch.breach, moves.axes
            )


@step
def _add_limit(
    rows: Floats, first: int, stop: int, box: Floats, breach: Floats, axes: tuple[int, ...]
) -> None:
    """Raise each sequence's ``breach`` to the value of one limit, over the box and its centre."""
    for s in range(np.uint64(first), np.uint64(stop)):  # unsigned, so that it is vectorised
        centre = rows[len(axes), s]
        rise = np.float32(0)
        for i in range(len(axes)):
            centre += rows[i, s] * box[0, i]
            rise += abs(rows[i, s]) * box[1, i]
        whole = centre + rise
        old, old_centre = breach[0, s], breach[1, s]
        breach[0, s] = old if old > whole else whole
        breach[1, s] = old_centre if old_centre > centre else centre


@step
def _choose_sequence(
    moves: Moves,
    constants: GameConstants,
    forest: Forest,
    cell: _Cell,
    number: int,
    scratch: Scratch,
) -> int:
    """Give the cell the sequence that needs the least rank, and return that rank or LOST.

    The sequence that lowers V most is tried first, as it usually makes the others unnecessary.
    """
    first = _weigh_all(moves, constants, cell, scratch)
    rank = forest.nodes[number, RANK]
    best = constants.most_rank + 1
    for attempt in range(-1, len(scratch.weight)):
        s = first if attempt < 0 else attempt
        weight = scratch.weight[s]
        if attempt == first or weight >= best:
            continue
        _place_image(moves, cell, s, scratch)
        need = weight + _highest_rank(
            moves, forest, cell, s, rank - weight, best - 1 - weight, 0, scratch
        )
        if need < best:
            best, forest.sequence[number], forest.weight[number] = need, s, weight
            if need <= rank:
                return rank
    return best if best <= constants.most_rank else LOST


@step
def _weigh_all(moves: Moves, constants: GameConstants, cell: _Cell, scratch: Scratch) -> int:
    """Fill in each sequence's weight, or LOST if it is unsafe. Return the one of least weight."""
    lightest = 0
    for s in range(len(scratch.weight)):
        scratch.weight[s] = (
            _weigh(moves, constants, cell, s, scratch) if scratch.breach[0, s] <= 0 else LOST
        )
        if scratch.weight[s] < scratch.weight[lightest]:
            lightest = s
    return lightest


@step
def _weigh(moves: Moves, constants: GameConstants, cell: _Cell, s: int, scratch: Scratch) -> int:
    """How far the cell's rank must exceed those of the cells that its image touches."""
    own = s == moves.own[cell.root]
    floor = max(cell.least, constants.core)
    if not constants.most_rank:
        return _FREE
    if cell.least <= constants.core and not own and not constants.disturbed:
        return LOST
    t, excess = _bound_next_level(moves, cell, s, scratch)
    ratio = min(t + max(excess, 0.0) / floor, moves.contraction[cell.root] if own else np.inf)
    growth = (
        math.sqrt(max(ratio, _LEAST_RATIO)) + moves.radius[cell.root, s] / math.sqrt(floor)
    ) * _ROUND_UP
    return math.ceil(min(max(2 * constants.gain * math.log(growth) + 1, _FREE), LOST))


@step
def _bound_next_level(moves: Moves, cell: _Cell, s: int, scratch: Scratch) -> tuple[float, float]:
    """A ratio t, and an excess, such that ``V(next) <= t V + excess`` all over the cell."""
    n = len(moves.axes)
    A = moves.A[cell.root, s]
    half = scratch.half
    affine(A, moves.b[cell.root, s], scratch.z, scratch.image, moves.axes)
    value = quadratic_and_slope(
        moves.P[cell.next_root], scratch.image, scratch.zero, scratch.image_slope, moves.axes
    )
    t = value / max(cell.value, cell.divisor)
    excess = value - t * cell.value
    for i in range(n):
        tilt = -t * scratch.slope[i]
        for j in range(n):
            tilt += scratch.image_slope[j] * A[j, i]
            entry = moves.next_P[cell.root, s, i, j] - t * moves.P[cell.root, i, j]
            excess += (max(entry, 0.0) if i == j else abs(entry)) * half[i] * half[j]
        excess += 2 * abs(tilt) * half[i]
    return t, excess


@step
def _place_image(moves: Moves, cell: _Cell, s: int, scratch: Scratch) -> None:
    """Set ``image``, ``reach`` and ``thickness`` to enclose the next reading.

    Here ``image`` is measured from the corner of the next root's box, as the forest's boxes are.
    """
    A, spread = moves.A[cell.root, s], moves.spread[cell.root, s]
    affine(A, moves.b[cell.root, s], scratch.z, scratch.image, moves.axes)
    for i in range(len(moves.axes)):
        scratch.image[i] += moves.origin[cell.next_root, i]
        scratch.reach[i] = abs_dot(A[i], scratch.half, moves.axes) + spread[i]
        scratch.thickness[i] = (
            scratch.half[i]
            + abs_dot(moves.inverse[cell.root, s, i], spread, moves.axes)
            + _FACE_MARGIN
        )


@step
def _touches(moves: Moves, box: Floats, cell: _Cell, s: int, scratch: Scratch) -> bool:
    """Whether the image may touch a box. It cannot if a face of either one separates them."""
    n = len(moves.axes)
    inverse = moves.inverse[cell.root, s]
    touches = True
    for i in range(n):
        touches &= abs(box[0, i] - scratch.image[i]) <= box[1, i] + scratch.reach[i]
    for i in range(n if touches else 0):
        distance = 0.0
        width = scratch.thickness[i]
        for j in range(n):
            distance += inverse[i, j] * (box[0, j] - scratch.image[j])
            width += abs(inverse[i, j]) * box[1, j]
        touches &= abs(distance) <= width
    return touches


@step
def _highest_rank(
    moves: Moves,
    forest: Forest,
    cell: _Cell,
    s: int,
    least: int,
    most: int,
    since: int,
    scratch: Scratch,
) -> int:
    """The highest rank among the cells that the image in ``scratch`` touches.

    The result is never below ``least``. It is LOST as soon as a rank above ``most`` is found.
    """
    nodes = forest.nodes
    stack = scratch.stack
    found = least
    for known in scratch.blockers:
        if (
            nodes[known, RANK] > most
            and _is_cell_of(forest, known, cell.next_root)
            and _touches(moves, forest.box[known], cell, s, scratch)
        ):
            return LOST
    stack[0] = cell.next_root
    top = 1
    while top:
        top -= 1
        node = stack[top]
        if nodes[node, RANK] <= found or nodes[node, STAMP] < since:
            continue
        if nodes[node, CHILD]:
            top = _push_children(nodes, node, top, scratch)
        elif _touches(moves, forest.box[node], cell, s, scratch):
            found = nodes[node, RANK]
            if found > most:
                for k in range(_BLOCKERS - 1, 0, -1):
                    scratch.blockers[k] = scratch.blockers[k - 1]
                scratch.blockers[0] = node
                return LOST
    return found


@step
def _push_children(nodes: Ints, node: int, top: int, scratch: Scratch) -> int:
    """Push the halves that the image can reach. The one that holds its centre goes on top."""
    axis = nodes[node, SPLIT] & (1 << AXIS_BITS) - 1
    beyond = scratch.image[axis] - (nodes[node, SPLIT] >> AXIS_BITS)
    scratch.stack[top] = nodes[node, CHILD] + (beyond < 0)
    top += abs(beyond) <= scratch.reach[axis]
    scratch.stack[top] = nodes[node, CHILD] + (beyond >= 0)
    return top + 1


@step
def _is_cell_of(forest: Forest, number: int, root: int) -> bool:
    return forest.nodes[number, CHILD] == 0 and forest.root[number] == root


@step
def _centre_has_move(moves: Moves, forest: Forest, cell: _Cell, scratch: Scratch) -> bool:
    """Whether some sequence takes the cell's centre safely to a cell that is not lost."""
    nodes = forest.nodes
    for s in range(len(scratch.weight)):
        if scratch.breach[1, s] > 0:
            continue
        _place_image(moves, cell, s, scratch)
        node = cell.next_root
        while nodes[node, CHILD] and nodes[node, RANK] == LOST:
            axis = nodes[node, SPLIT] & (1 << AXIS_BITS) - 1
            node = nodes[node, CHILD] + (scratch.image[axis] >= nodes[node, SPLIT] >> AXIS_BITS)
        if nodes[node, RANK] < LOST:
            return True
    return False
