"""Mode sequences that follow the reference closely, by beam search."""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.cycle.candidates import clearance, input_changes
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import half_width, references, sources

_SUCCESSORS = 1024
#: States closer than this share of the gap between the modes' steps count as one.
_RESOLUTION = 1 / 8


@np.errstate(all="ignore")
def track_reference(problem: Problem, x: Floats, phase: int, length: int, price: float) -> Ints:
    """Return sequences (K, length) from the state x at a phase, the most promising first.

    They are ranked by their summed squared output error plus `price` for each change of an
    input, with heavy penalties outside the constraints and outside the ripple's band. Of the
    sequences that reach about the same state only the best goes on, which keeps the beam diverse.
    """
    plant, p, half = problem.plant, problem.period, half_width(problem)
    b, reference, changes = sources(problem), references(problem), input_changes(problem)
    m, n = b.shape[1:]
    gap = np.ptp(plant.A @ x + b[phase % p], axis=0)
    cell = np.maximum(_RESOLUTION * gap, 1e-6 * half)
    mixer = np.random.default_rng(0).random(n + 1)
    penalty = 1e3 * (np.sum((plant.C * half) ** 2) + price) + 1e-300
    width = max(_SUCCESSORS // m, 16)

    states, total = x[None], np.zeros(1)
    toll: Floats = np.zeros((1, m))
    history = []
    for j in np.arange(phase, phase + length) % p:
        errors = states @ plant.C.transpose(0, 2, 1) + (plant.d - reference[j])[:, None]
        states = (states @ plant.A.transpose(0, 2, 1) + b[j, :, None]).reshape(-1, n)
        mode = np.repeat(np.arange(m), len(total))
        total = (total + toll.T + np.einsum("mky,mky->mk", errors, errors)).ravel()
        outside = np.maximum(-clearance(problem, states), 0)
        total += penalty * outside @ np.ones(2 * n + len(problem.h))
        # The new state's error is charged at the next step, but counts in the ranking now.
        ahead = np.einsum("kyn,kn->ky", plant.C[mode], states) + plant.d[mode]
        ahead -= reference[(j + 1) % p]
        if problem.max_ripple is not None:
            beyond = np.maximum(np.abs(ahead) - problem.max_ripple / 2, 0)
            total += 1e3 * np.sum(beyond**2, axis=1)
        order = np.argsort(total + np.einsum("ky,ky->k", ahead, ahead), kind="stable")
        label = np.round((states - x) / cell) @ mixer[:n] + (mode * mixer[n] if price else 0)
        _, first = np.unique(label[order], return_index=True)
        keep = order[np.sort(first)[:width]]
        history.append((keep % (len(total) // m), mode[keep]))
        states, total, toll = states[keep], total[keep], price * changes[mode[keep]]

    sequences, index = np.empty((len(total), length), dtype=np.intp), np.arange(len(total))
    for step, (parent, mode) in reversed(list(enumerate(history))):
        sequences[:, step], index = mode[index], parent[index]
    return sequences
