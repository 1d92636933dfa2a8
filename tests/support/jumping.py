"""Plants whose conditions jump at random instants, simulated without any code of the proof."""

import itertools
from collections import Counter

import numpy as np
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.problem import conduction_of, flow_of
from tests.support.kinds import compile_export, kind_of


class JumpingPlants:
    """Each run has its own rate of jumps, from several in a sample to one in a hundred samples.

    The conditions jump among the corners of the ranges and a few values between. The parts change
    too, but only at the samples.
    """

    def __init__(self, problem, rng):
        self.problem, self.rng = problem, rng
        parts = {
            name: problem.parameters[name] * np.array([1 - share, 1 + share])
            for name, share in problem.tolerances.items()
        }
        ends = np.array([*problem.ranges.values()])
        self.conditions = np.array(
            [*itertools.product(*ends), *rng.uniform(*ends.T, (2, len(ends)))]
        )
        plants = [
            problem.with_parameters(
                dict(zip([*problem.ranges, *parts], [*condition, *part], strict=True))
            )
            for condition in self.conditions
            for part in itertools.product(*parts.values())
        ]
        flows = np.array([np.dstack([flow_of(one).A, flow_of(one).b[0]]) for one in plants])
        flows = np.pad(flows, [(0, 0), (0, 0), (0, 1), (0, 0)]) * problem.plant.sample_time
        self.flows = flows.reshape(len(self.conditions), -1, *flows.shape[1:])
        diodes = np.array([conduction_of(one) for one in plants])
        self.diodes = diodes.reshape(*self.flows.shape[:2], *diodes.shape[1:])

    def begin(self, runs):
        self.rate = 10 ** self.rng.uniform(-2.5, 0, runs)
        self.condition, self.part = (self.rng.integers(k, size=runs) for k in self.flows.shape[:2])

    def step(self, x, mode):
        """The states (4, M, n) at three random instants and at the sample's end.

        Also tells which runs broke [conduction] at any of them.
        """
        path, broken = [np.column_stack([x, np.ones(len(x))])], np.zeros(len(x), bool)
        self.part = self.jump(self.part, self.flows.shape[1])
        for share in np.diff([0, *np.sort(self.rng.random(3)), 1]):
            self.condition = self.jump(self.condition, len(self.flows))
            own = self.condition, self.part, mode
            path.append(np.einsum("kij,kj->ki", expm(self.flows * share)[own], path[-1]))
            broken |= (np.einsum("kij,ekj->kei", self.diodes[own], path[-2:]) > 0).any(axis=(1, 2))
        return np.array(path)[1:, :, :-1], broken

    def jump(self, now, choices):
        jumps = self.rng.random(len(now)) < self.rate
        return np.where(jumps, self.rng.integers(choices, size=len(now)), now)


def overshoot(problem, x):
    """By how much states (..., n) pass each constraint, in the order of a proof's ``excess``."""
    return np.concatenate([x - problem.upper, problem.lower - x, x @ problem.H.T - problem.h], -1)


def run_exported(table, folder, runs, steps, seed=0):
    """Count the faults of runs through the exported C. Half start at the edge of what is SAFE."""
    problem, rng, faults = table.problem, np.random.default_rng(seed), Counter()
    lc.export_table(table, folder)
    controller, excess = kind_of(table, "regulator").law, [*table.check_proof().excess.values()]
    (compiled, library), plants = (
        compile_export(table, "regulator", folder),
        JumpingPlants(problem, rng),
    )
    hardware, extent = problem.hardware, problem.upper - problem.lower
    noise = np.maximum(hardware.measurement_error, 5e-4 * extent)
    is_safe = controller.regulator.shield.starts_safely
    while faults["runs"] < runs:
        x = rng.uniform(problem.lower, problem.upper, (min(runs, 25_000), len(extent)))
        x = x[is_safe(x)]
        outwards = rng.normal(size=x.shape) * extent * (rng.random((len(x), 1)) < 0.5)
        for halvings in range(1, 10):
            x = np.where(is_safe(further := x + outwards / 2**halvings)[:, None], further, x)
        mode, memory = controller.first_modes(x), compiled.blank_memory(len(x))
        safe, lost, violated = np.zeros((3, len(x)), bool)
        plants.begin(len(x))
        for _ in range(steps):
            compiled.give_set_points(memory, plants.conditions[plants.condition])
            reading = x + noise * rng.choice((-1, 1), x.shape)
            answer, status = compiled.step(reading, 0 * mode, mode, memory)
            safe |= status == lc.Status.SAFE
            lost |= safe & (status != lc.Status.SAFE)
            answer = np.where(answer < 0, mode, answer)
            (path, broken), mode = plants.step(x, mode if hardware.delay else answer), answer
            x = path[-1] + hardware.disturbance * rng.choice((-1, 1), x.shape)
            broken |= (overshoot(problem, path) > excess).any(axis=(0, 2))
            violated |= safe & (broken | (overshoot(problem, x) > 0).any(axis=1))
        faults.update(runs=int(safe.sum()), violations=int(violated.sum()), lost=int(lost.sum()))
    assert not library.faults
    return dict(faults)
