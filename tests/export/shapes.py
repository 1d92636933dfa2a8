"""Controllers of any size and shape, made without a build, in which most paths are the longest.

Their answers mean nothing. Every leaf of a tree lies at its full depth, no cell is proven except by
the basin test, and every roll-out of the guard fails only at its very last test.
"""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.block.generator import BlockGenerator
from lcmpc_explicit.controllers.block.proof import BlockTree, Schedule
from lcmpc_explicit.controllers.grid.generator import CellGenerator
from lcmpc_explicit.controllers.grid.proof import answer_codes
from lcmpc_explicit.controllers.guarded.generator import GuardedGenerator
from lcmpc_explicit.controllers.guarded.law import make_guard
from lcmpc_explicit.controllers.nominal.counts import make_counts
from lcmpc_explicit.controllers.nominal.law import ellipsoid_constants
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.step.generator import RegulatorGenerator
from lcmpc_explicit.controllers.tree.generator import TreeGenerator
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.geometry.grid import Grid
from tests.export.cortex import STATE
from tests.support.kinds import kind_of


def any_design(rng, n):
    m, p = rng.choice([2, 3, 4, 8, 27]), int(rng.choice([1, 2, 3, 4, 6, 7, 13, 50]))
    adc = lc.Adc(gain=rng.uniform(3, 4, n) / 4096, offset=-rng.uniform(1.1, 1.5, n), bits=12)
    rows = rng.normal(size=(rng.integers(1, 6), n))
    problem = lc.Problem(
        A=0.5 * np.eye(n) + rng.normal(size=(m, n, n)) * 0.05 / n,
        b=rng.normal(size=(p, m, n) if rng.random() < 0.3 else (m, n)) * 0.02,
        u=np.arange(m)[:, None],
        sample_time=1e-5,
        time="discrete",
        reference=np.zeros(n),
        period=p,
        modes=rng.integers(m, size=p),
        horizon=int(rng.choice([1, 2, 3, 5, 8, 16][: 6 if n < 4 else 3])),
        Q=np.ones(n),
        R=[0.01],
        lower=-np.ones(n),
        upper=np.ones(n),
        terminal_set="ellipsoidal",
        hardware=lc.Hardware(delay=int(rng.integers(2)), adc=adc if rng.random() < 0.5 else None),
        **({"H": rows, "h": 2 * np.abs(rows).sum(axis=1)} if rng.random() < 0.5 else {}),
    )
    return lc.compute_design(problem)


def _law(design, cells, **rest):
    grid = Grid(design.problem.lower, design.problem.upper, tuple(map(int, cells)))
    usual = {"kind": "any", "basin": 0.0, "integer_basin": True, "memory_size": 0}
    return SimpleNamespace(design=design, grid=grid, **usual | rest)


def _layers(rng, leaves, first, depth, width):
    """The children of `depth` layers of nodes, each over the one before, and the top layer."""
    children, layer = np.zeros((0, 2), int), leaves
    for _ in range(depth):
        pairs = [rng.choice(layer, 2, replace=False) for _ in range(width)]
        layer, children = first + len(children) + np.arange(width), np.vstack([children, pairs])
    return children, layer


def _few_cells(rng, n):
    return rng.integers(2, max(3, int(3000 ** (1 / n))), n)


def any_grid(rng, design):
    problem, basin = design.problem, float(rng.integers(2))
    law = _law(design, _few_cells(rng, len(problem.lower)), basin=basin)
    answers = rng.integers(2, answer_codes(problem), (problem.period, law.grid.size))
    law.answers = lambda: answers & ~int(basin)
    return CellGenerator(law)


def any_tree(rng, design):
    problem, basin = design.problem, float(rng.integers(2))
    law = _law(design, rng.integers(9, rng.choice([60, 900]), len(problem.lower)), basin=basin)
    codes, cells = answer_codes(problem), np.array(law.grid.cells)
    leaves = np.arange(2, codes, 1 + int(basin))
    children, top = _layers(rng, leaves, codes, rng.integers(25), rng.choice([4, 10, 60]))
    axis = rng.integers(len(cells), size=len(children))
    roots = rng.choice(top, problem.period)
    tree = Tree(law.grid, codes, roots, axis, rng.integers(cells[axis] - 1), children)
    return TreeGenerator(law, tree, rng.choice([None, 1]))


def any_block(rng, design):
    problem, n = design.problem, len(design.problem.lower)
    law = _law(design, 2 ** rng.integers(1, 10, n), memory_size=4)
    schedule, answers = Schedule(problem.period, int(rng.integers(2, 30))), rng.choice([9, 300])
    children, top = _layers(rng, np.arange(answers), answers, rng.integers(30), 12)
    law.tree = BlockTree(
        law.grid,
        schedule,
        rng.integers(len(problem.plant.A), size=(answers, schedule.length)),
        rng.integers(answers, size=answers),
        rng.integers(2 << schedule.offset.max() + 1, size=answers),
        rng.choice(top, len(schedule.starts)),
        rng.integers(n, size=len(children)),
        children,
    )
    generator = BlockGenerator(law)
    generator._run_vectors = lambda rows: None
    return generator


def any_guard(rng, design):
    problem, n = design.problem, len(design.problem.lower)
    law = _law(design, _few_cells(rng, n), memory_size=problem.horizon, proven=True)
    guard, facets = make_guard(design, law.grid), rng.choice([0, 6, 40])
    law.guard = guard._replace(
        h=guard.h + 100,
        tube_H=np.float32(rng.normal(size=(problem.period, facets, n)) * 1e-9),
        tube_shape=guard.tube_shape * np.float32(1e20),
    )
    shape = problem.period, law.grid.size, problem.horizon
    modes = rng.integers(len(problem.plant.A), size=shape)
    law.sequences = SimpleNamespace(whole=lambda: modes)
    return GuardedGenerator(law)


SHAPES = {"grid": any_grid, "tree": any_tree, "block": any_block, "guarded": any_guard}


def write_c(generator, folder):
    """The header and the source alone, since a self-test would need a law that runs."""
    context = generator.context() | generator.c_tables()[1] | generator.time_context()
    context |= {"ellipsoid": ellipsoid_constants(generator.law.design), "bytes": 0}
    context |= {"counts": make_counts(generator.law), "hash": 0, "claim": "", "remarks": []}
    for name, template in zip(("lcmpc.h", "lcmpc.c"), generator.c_templates, strict=False):
        (folder / name).write_text(generator.render(template, context, "lcmpc"))


def most_cycles(generator, cortex, rng, runs):
    """The longest of some short runs from random readings, at the last phases and at any."""
    problem = generator.problem
    top, most = make_counts(generator.law).top, 0
    for run in range(runs):
        phase = (-(run % 3) if run % 2 else rng.integers(problem.period)) % problem.period
        shares = rng.uniform(0.3, 0.7, (3, len(top))) if run % 4 else rng.random((3, len(top)))
        if generator.entry == "step":
            plan = rng.integers(len(problem.plant.A), size=problem.horizon).astype("i1")
            cortex.cpu.mem_write(STATE, plan.tobytes())
            x = problem.lower + shares[0] * (problem.upper - problem.lower)
            cortex.control("lcmpc_step", x.astype("f4"), phase)
            most = max(most, cortex.cycles)
            continue
        cortex.init(phase)
        for share in shares:
            applied = rng.integers(len(problem.plant.A))
            cortex.control("lcmpc_control", (share * top).astype("i4"), applied)
            most = max(most, cortex.cycles)
    return most


def any_regulator(rng):
    """A pinned regulator of either form, with terms dropped from its gains and added to them."""
    name = rng.choice(["format-3-regulator", "format-3-pulses"])
    law = kind_of(lc.open_table(Path(__file__).parents[2] / f"tables/{name}.zarr"), "regulator").law
    gains, changed = law.regulator.gains, {}
    for key in {"model", "estimator", "target", "demand", "stop_model"} & {*gains._fields}:
        changed[key] = getattr(gains, key)
    for key, values in sorted(changed.items()):
        fate = rng.choice(3, values.shape[1:], p=rng.dirichlet([4, 1, 1]))
        small = rng.integers(1, 2**12, values.shape)
        changed[key] = np.choose(fate, [values, 0 * values, values + small])
    regulator = replace(law.regulator, gains=gains._replace(**changed))
    return RegulatorGenerator(RegulatorLaw(law.design, regulator))
