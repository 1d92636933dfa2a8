"""Attack a proof by simulation, with arithmetic that owes nothing to the prover."""

import numpy as np

from lcmpc_explicit.control.table import laws_of


def awkward_starts(table, kind, count, rng):
    """CERTIFIED starts: anywhere, on cell corners, and on the proven region's edge."""
    problem, lookup = table.problem, table.controller(kind).lookup
    grid = laws_of(table).policy(kind).grid
    found, phases = [], []
    for _ in range(200):
        x = rng.uniform(problem.lower, problem.upper, (count, len(grid.cells)))
        phase, third = rng.integers(problem.period, size=count), count // 3
        x[:third] = grid.lower + np.round((x[:third] - grid.lower) / grid.width) * grid.width
        inner = table.design.cycle.states[phase[-third:]]
        outer = inner + 50 * (x[-third:] - inner)
        for _ in range(45):
            middle = (inner + outer) / 2
            good = (lookup(middle, phase[-third:])[1] == 0)[:, None]
            inner, outer = np.where(good, middle, inner), np.where(good, outer, middle)
        x[-third:] = inner
        keep = lookup(x, phase)[1] == 0
        found.append(x[keep])
        phases.append(phase[keep])
        if sum(map(len, found)) >= count or not keep.any():
            break
    chosen = rng.permutation(sum(map(len, found)))[:count]
    return np.concatenate(found)[chosen], np.concatenate(phases)[chosen]


def stress(table, kind, count, seed=0):
    """Runs made, and the slowest one's steps to the core. Errors always lie at their bounds."""
    rng, problem, design = np.random.default_rng(seed), table.problem, table.design
    check, core = table.check_proof(kind), laws_of(table).figures(kind)["core"]
    assert check.valid, check.message
    lookup, hardware, p = table.controller(kind).lookup, problem.hardware, problem.period
    error = hardware.measurement_error + (hardware.adc.gain if hardware.adc else 0)

    def advance(x, phase, mode):
        return np.einsum("kij,kj->ki", problem.plant.A[mode], x) + design.b[phase, mode]

    def worst(bound, x):
        return bound * rng.choice((-1, 1), x.shape) if bound.any() else 0

    seen, phase = awkward_starts(table, kind, count, rng)
    x, measured, runs, step = seen + worst(error, seen), seen, len(seen), 0
    for step in range(check.max_steps + 2):
        z = x - design.cycle.states[phase]
        going = np.einsum("ki,kij,kj->k", z, design.P[phase], z) > core
        if hardware.disturbance.any():
            going = np.full(len(x), step <= check.max_steps)
            assert going.any() or (np.abs(z) <= check.distance).all(), "beyond the distance claimed"
        mode, status = lookup(seen, phase)
        assert (status == 0).all(), "lost the status"
        x, measured, phase, mode = x[going], measured[going], phase[going], mode[going]
        if not len(x):
            break
        assert step < check.max_steps or hardware.disturbance.any(), "did not reach the core"
        x, predicted = advance(x, phase, mode) + worst(hardware.disturbance, x), measured
        measured = x + worst(error, x)
        seen = advance(predicted, phase, mode) if hardware.delay else measured
        phase = (phase + 1) % p
        inside = (x >= problem.lower).all() and (x <= problem.upper).all()
        assert inside and (x @ problem.H.T <= problem.h).all(), "broke a constraint"
    return runs, step
