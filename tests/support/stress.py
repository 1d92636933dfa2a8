"""Attack a proof by simulation, with arithmetic that owes nothing to the prover."""

import numpy as np
from scipy.linalg import expm

from lcmpc_explicit.controllers.nominal.counts import make_counts
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.problem import flow_of
from lcmpc_explicit.problem.hardware import quantise
from tests.support.kinds import compile_export, kind_of


def awkward_starts(table, kind, count, rng):
    """CERTIFIED starts: anywhere, on cell corners, and on the proven region's edge."""
    problem, lookup = table.problem, table.controller(kind).lookup
    grid = kind_of(table, kind).law.grid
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


def stress(table, kind, count, seed=0, most_steps=None):
    """Runs made, and the slowest one's steps to the core. Errors always lie at their bounds."""
    rng, problem, design = np.random.default_rng(seed), table.problem, table.design
    claims = table.summary()[kind]
    core, max_steps, distance = claims["core"], claims["max_steps"], claims["distance"]
    lookup, hardware, p = table.controller(kind).lookup, problem.hardware, problem.period
    error = hardware.measurement_error + (hardware.adc.gain if hardware.adc else 0)

    def advance(x, phase, mode):
        return np.einsum("kij,kj->ki", problem.plant.A[mode], x) + design.b[phase, mode]

    def worst(bound, x):
        return bound * rng.choice((-1, 1), x.shape) if bound.any() else 0

    seen, phase = awkward_starts(table, kind, count, rng)
    x, measured, runs, step = seen + worst(error, seen), seen, len(seen), 0
    for step in range(max_steps + 2)[:most_steps]:
        z = x - design.cycle.states[phase]
        going = np.einsum("ki,kij,kj->k", z, design.P[phase], z) > core
        if hardware.disturbance.any():
            going = np.full(len(x), step <= max_steps)
            assert going.any() or (np.abs(z) <= distance).all(), "beyond the distance claimed"
        mode, status = lookup(seen, phase)
        assert (status == 0).all(), "lost the status"
        x, measured, phase, mode = x[going], measured[going], phase[going], mode[going]
        if not len(x):
            break
        assert step < max_steps or hardware.disturbance.any(), "did not reach the core"
        x, predicted = advance(x, phase, mode) + worst(hardware.disturbance, x), measured
        measured = x + worst(error, x)
        if hardware.adc:
            counts = (measured - hardware.adc.offset) / hardware.adc.gain
            assert ((counts > 0) & (counts < 2**hardware.adc.bits - 1)).all(), "read a rail"
        seen = advance(predicted, phase, mode) if hardware.delay else measured
        phase = (phase + 1) % p
        inside = (x >= problem.lower).all() and (x <= problem.upper).all()
        assert inside and (x @ problem.H.T <= problem.h).all(), "broke a constraint"
    return runs, step


def final_deviations(table, kind, count, steps):
    """How far from the cycle CERTIFIED runs end, if none of the stated errors occurs."""
    problem, lookup = table.problem, table.controller(kind).lookup
    x, phase = awkward_starts(table, kind, count, np.random.default_rng(0))
    for _ in range(steps):
        mode = lookup(x, phase)[0]
        x = np.einsum("kij,kj->ki", problem.plant.A[mode], x) + table.design.b[phase, mode]
        phase = (phase + 1) % problem.period
    return np.abs(x - table.design.cycle.states[phase])


def _starts_on_faces(table, kind, count, seed):
    """CERTIFIED starts on the faces of the box, just inside the corners of cells."""
    grid, rng = kind_of(table, kind).law.grid, np.random.default_rng(seed)
    index = rng.integers(grid.cells, size=(count, len(grid.cells)))
    side, rows = rng.integers(2, size=index.shape), np.arange(count)
    axis = rng.integers(len(grid.cells), size=count)
    index[rows, axis] = side[rows, axis] * (np.array(grid.cells)[axis] - 1)
    x = grid.centers(index) + (side - 0.5) * 0.999 * grid.width
    phase = rng.integers(table.problem.period, size=count)
    keep = table.controller(kind).lookup(x, phase)[1] == 0
    return x[keep], phase[keep]


def seen_excess(table, kind, count, steps=40, points=64, seed=0):
    """The most by which undisturbed CERTIFIED runs pass each constraint between their samples."""
    problem, lookup, flow = table.problem, table.controller(kind).lookup, flow_of(table.problem)
    (s, m, n), eye = flow.b.shape, np.eye(len(problem.lower))
    H, h = np.vstack([eye, -eye, problem.H]), np.r_[problem.upper, -problem.lower, problem.h]
    generator = np.zeros((s, m, n + 2, n + 2))  # of (x, 1, t)
    generator[..., :n, :n], generator[..., n + 1, n] = flow.A, 1
    generator[..., :n, n], generator[..., :n, n + 1] = flow.b, flow.slope
    substep = expm(generator * problem.plant.sample_time / points)
    x, phase = awkward_starts(table, kind, count, np.random.default_rng(seed))
    x, phase = (
        np.concatenate(both)
        for both in zip((x, phase), _starts_on_faces(table, kind, count, seed), strict=True)
    )
    worst = np.zeros(len(h))
    for _ in range(steps if len(x) else 0):
        mode, status = lookup(x, phase)
        assert (status == 0).all(), "lost the status"
        y, move = np.column_stack([x, np.ones(len(x)), np.zeros(len(x))]), substep[phase % s, mode]
        for _ in range(points):
            y = np.einsum("kij,kj->ki", move, y)
            worst = np.maximum(worst, (y[:, :n] @ H.T - h).max(axis=0))
        x = np.einsum("kij,kj->ki", problem.plant.A[mode], x) + table.design.b[phase, mode]
        phase = (phase + 1) % problem.period
    return worst


def block_starts(table, count, rng):
    """CERTIFIED readings and phases: anywhere, and just inside the corners of the tree's leaves."""
    controller, problem = kind_of(table, "block").law, table.problem
    grid, found = controller.grid, []

    def certified(x, phase):
        return controller.decide(x, phase, controller.blank_memory(len(x)))[1] == 0

    while sum(len(x) for x, _ in found) < count:
        x = rng.uniform(grid.lower, grid.upper, (count, len(grid.cells)))
        phase = rng.integers(problem.period, size=count)
        index = grid.index(x[::2])
        halved = controller.tree.answers(controller.tree.schedule.root[phase[::2]], index)[1]
        size = np.array(grid.cells) >> halved
        corner = index // size + 0.5 + rng.choice((-0.4999, 0.4999), index.shape)
        x[::2] = grid.lower + corner * size * grid.width
        found.append((x[keep := certified(x, phase)], phase[keep]))
    chosen = rng.permutation(sum(len(x) for x, _ in found))[:count]
    return tuple(np.concatenate(part)[chosen] for part in zip(*found, strict=True))


def stress_blocks(table, count, steps, seed=0, export=None, feasible=False):
    """Runs of `block`, or of an ``export``'s control step; how far from the cycle they end.

    Errors lie at their bounds. A run keeps their signs for a while, or is pushed outwards. With
    ``feasible``, only the starts at which the MPC has a solution are run.
    """
    rng, problem, design = np.random.default_rng(seed), table.problem, table.design
    controller, hardware, p = kind_of(table, "block").law, problem.hardware, problem.period
    x, phase = block_starts(table, count, rng)
    if feasible:
        keep = np.isfinite(Solver(design).solve(x, phase)[0])
        x, phase, count = x[keep], phase[keep], int(keep.sum())
    memory, proven = controller.blank_memory(count), np.zeros(count, bool)
    applied, delay = rng.integers(len(problem.plant.A), size=count), hardware.delay
    if export:
        compiled, counts, memory = (
            compile_export(table, "block", export)[0],
            make_counts(controller),
            np.zeros((count, 4), "i4"),
        )
        compiled.call("init", x, phase, None, memory)

    def advance(x, mode):
        return np.einsum("kij,kj->ki", problem.plant.A[mode], x) + design.b[phase, mode]

    for step in range(steps):
        if step % 7 == 0 and not hardware.exact:
            signs = rng.choice((-1, 1), (2, *x.shape))
        seen = (
            x
            if hardware.exact
            else quantise(hardware.adc, x + signs[0] * hardware.measurement_error)
        )
        if export:
            q = np.clip(np.round((seen - counts.offset) / counts.gain), 0, counts.top).astype(int)
            mode, status, _ = compiled.call("control", q, phase, applied, memory)
        else:
            mode, status = controller.decide(
                advance(seen, applied) if delay else seen, (phase + delay) % p, memory
            )
        assert (status[proven] == 0).all(), "lost the status"
        proven = status == 0
        after = advance(x, applied if delay else mode)
        if not hardware.exact:
            signs[1, ::2] = np.sign(x - design.cycle.states[phase])[::2]
            after += signs[1] * hardware.disturbance
        x, applied = np.where(proven[:, None], after, x), np.where(proven, mode, applied)
        memory[~proven] = memory[~proven] if export else -1
        phase, inside = (
            (phase + 1) % p,
            (x >= problem.lower).all(axis=1) & (x <= problem.upper).all(axis=1),
        )
        assert (inside & (x @ problem.H.T <= problem.h).all(axis=1))[proven].all(), (
            "broke a constraint"
        )
    return (x - design.cycle.states[phase])[proven]


def worst_deviation(table, kind, steps=4000):
    """The furthest (n,) that runs from the cycle get, pushed by disturbances at their bounds.

    The pushes are random, held for a while, or aimed along a state's deviation or its change.
    """
    problem, design, rng = table.problem, table.design, np.random.default_rng(0)
    lookup, n, runs = table.controller(kind).lookup, len(problem.lower), 400
    x, aim, worst = (
        np.tile(design.cycle.states[0], (runs, 1)),
        rng.normal(size=(runs, n, n)),
        np.zeros(n),
    )
    aim[:20], holds = np.eye(n), 2 ** rng.integers(9, size=runs // 2)
    signs = np.ones((runs, n))
    for k in range(steps):
        z = x - design.cycle.states[k % problem.period]
        worst = np.maximum(worst, np.abs(z).max(axis=0))
        signs[: runs // 2] = np.where(np.einsum("kij,kj->ki", aim, z) < 0, -1, 1)[: runs // 2]
        signs[runs // 2 :][k % holds == 0] = rng.choice((-1, 1), ((k % holds == 0).sum(), n))
        mode = lookup(x, np.full(runs, k % problem.period))[0]
        x = np.einsum("kij,kj->ki", problem.plant.A[mode], x) + design.b[k % problem.period, mode]
        x += signs * problem.hardware.disturbance
    return worst
