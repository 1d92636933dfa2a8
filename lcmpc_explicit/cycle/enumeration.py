"""The best cycle by trying every sequence, up to rotation."""

from collections.abc import Iterator

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.cycle.candidates import evaluate, fixed_points, output_norm, step_maps
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import half_width, references, rotations_equivalent

_CHUNK = 1 << 16


def candidate_count(problem: Problem) -> int:
    """Return about how many sequences enumeration has to judge."""
    count: int = len(problem.plant.A) ** problem.period
    return count // problem.period if rotations_equivalent(problem) else count


@np.errstate(all="ignore")
def enumerate_cycles(problem: Problem) -> Ints:
    """Return the best admissible sequence (p,), or a near miss if there is none.

    Each sequence is a head and a tail whose effects are tabulated, so its first point and cost
    take a few small products whatever the period. Only those that could win are judged in full.
    """
    m, p = len(problem.plant.A), problem.period
    if m == 1:
        return np.zeros(p, dtype=np.intp)
    half = half_width(problem)
    head_maps, head_sums = _tabulate(problem, range(p // 2))
    tail_maps, tail_sums = _tabulate(problem, range(p // 2, p))
    places = m ** np.arange(p - 1, -1, -1)
    best = evaluate(problem, np.zeros((1, p), dtype=np.intp))
    for codes in _codes(m, p, rotations_equivalent(problem)):
        head, tail = np.divmod(codes, len(tail_maps))
        first = head_maps.take(head, axis=0)
        start, exists = fixed_points(tail_maps.take(tail, axis=0) @ first)
        x = np.column_stack([start, np.ones(len(codes))])
        halfway = np.einsum("kab,kb->ka", first, x)
        total = _apply(head_sums.take(head, axis=0), x)
        total += _apply(tail_sums.take(tail, axis=0), halfway)
        cost = output_norm(problem, np.sqrt(total / p) if problem.criterion == "rms" else total / p)
        hopeful = exists
        for point in (start * half, halfway[:, :-1] * half):
            hopeful = hopeful & np.all((point > problem.lower) & (point < problem.upper), axis=1)
        if best.fault[0] == 0:
            # A later sequence is a larger one, so it has to win by more than a tie.
            hopeful &= cost < best.cost[0] - best.tie[0] / 2
        else:
            hopeful[np.argsort(cost, kind="stable")[:64]] = True
        if hopeful.any():
            modes = np.vstack([best.modes, codes[hopeful, None] // places % m])
            best = evaluate(problem, modes[[evaluate(problem, modes).best()]])
    return best.modes[0]


def _tabulate(problem: Problem, phases: range) -> tuple[Floats, Floats]:
    """Return, for every sequence over these phases, its map and its summed output error.

    Both act on the scaled state with a 1 appended. For the mean the sum is a matrix
    (K, ny, n+1); for the RMS it is a triangular factor (K, ny, n+1, n+1) of the sum of squares,
    which unlike the sum itself loses no digits when the error is small.
    """
    plant, steps = problem.plant, step_maps(problem)
    m, ny, size = len(plant.A), plant.C.shape[1], steps.shape[-1]
    rms = problem.criterion == "rms"
    maps = np.eye(size)[None]
    sums = np.zeros((1, ny, size, size) if rms else (1, ny, size))
    for j in phases:
        offset = plant.d - references(problem)[j]
        output = np.concatenate([plant.C * half_width(problem), offset[..., None]], axis=2)
        error = (output @ maps[:, None]).reshape(-1, ny, size)
        sums = np.repeat(sums, m, axis=0)
        if rms:
            stacked = np.concatenate([sums, error[:, :, None]], axis=2)
            sums = np.asarray(np.linalg.qr(stacked, mode="r"))
        else:
            sums += error
        maps = (steps[j] @ maps[:, None]).reshape(-1, size, size)
    return maps, sums


def _apply(sums: Floats, x: Floats) -> Floats:
    """Return the summed errors, or squared errors, (K, ny) from starts (K, n+1)."""
    values = np.einsum("k...b,kb->k...", sums, x)
    return values if values.ndim == 2 else np.einsum("kya,kya->ky", values, values)


def _codes(m: int, p: int, up_to_rotation: bool) -> Iterator[Ints]:
    """Yield sequences as numbers in base m, ascending; if asked, smallest rotations only."""
    # Prefixes grow depth first. A prefix of a smallest rotation repeats its first `repeat`
    # modes, and may go on with that pattern or with any larger mode (Fredricksen and Maiorana).
    stack = [(1, np.arange(m), np.ones(m, dtype=np.intp))]
    while stack:
        length, codes, repeat = stack.pop()
        if length == p:
            yield codes[p % repeat == 0]
            continue
        least = codes // m ** (repeat - 1) % m if up_to_rotation else np.zeros_like(codes)
        parent, mode = np.nonzero(np.arange(m) >= least[:, None])
        codes, repeat = codes[parent] * m + mode, repeat[parent]
        if up_to_rotation:
            repeat[mode > least[parent]] = length + 1
        for start in reversed(range(0, len(codes), _CHUNK)):
            stack.append((length + 1, codes[start:][:_CHUNK], repeat[start:][:_CHUNK]))
