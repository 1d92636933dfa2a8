"""Two conventional controllers for the buck and the buck-boost, to set beside the regulator.

Both plants have the states (v, i), and the supply and the load as their two ranges.
"""

import itertools

import numpy as np

from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.cycle.candidates import input_changes

SLICES = 8  # of a sample, to which the PWM is resolved before it is interpolated


def load_current(problem, conditions):
    return (
        conditions[:, 1] if "Is" in problem.ranges else problem.reference[0, 0] / conditions[:, 1]
    )


class OnlineMpc:
    """FCS-MPC by enumeration, with an integrator. It is told the true supply and load."""

    def __init__(self, problem, horizon, current_weight, price, reserve):
        self.problem, self.horizon, self.reserve = problem, horizon, reserve
        self.weights, self.prices = (
            np.array([1, current_weight]),
            price * input_changes(problem.plant.u),
        )

    def blank_memory(self, runs):
        return np.zeros(runs)

    def give_set_points(self, memory, conditions):
        family = family_of(self.problem)
        self.plants = family.plants(family.with_nominal_parts(conditions))
        self.current = load_current(self.problem, conditions) + self.reserve

    def step(self, x, phase, applied, integral):
        problem, (A, b, *_), m = self.problem, self.plants, len(self.prices)
        error = problem.reference[0, 0] - x[:, 0]
        integral += 0.01 * error * (np.abs(error) < 0.05 * problem.reference[0, 0])
        target = np.column_stack([problem.reference[0, 0] + integral, self.current])[:, None]
        states, cost = x[:, None], np.zeros((len(x), 1))
        for k in range(self.horizon):  # the newest mode varies slowest
            last = applied[:, None] if k == 0 else np.arange(cost.shape[1])[None] // m ** (k - 1)
            states = (states[:, None] @ A.mT + b[:, :, None]).reshape(len(x), -1, 2)
            cost = (cost[:, None] + self.prices[last].mT).reshape(len(x), -1)
            cost += (states - target) ** 2 @ self.weights
            cost += 1e4 * ((states < problem.lower) | (states > problem.upper)).any(axis=2)
        return cost.argmin(axis=1) % m, np.ones(len(x), int)


def run_pi(problem, x, points, lengths, samples, gains, rng):
    """A voltage PI around a current PI, with centred PWM of ``samples`` samples a period.

    It reads both states twice a period, and each new duty ratio acts half a period later. The
    buck-boost runs as a buck. ``gains`` are the two loops' bandwidths, in radians a period.
    Returns the output's error (samples, runs), and each run's switching frequency.
    """
    family, parameters, time = family_of(problem), problem.parameters, problem.plant.sample_time
    off, on = (0, 1) if len(problem.plant.A) == 2 else (1, 3)
    half, period = samples * SLICES // 2, samples * time
    inner, outer = (
        gains[0] * parameters["L"] / family.nominal[0] / period,
        gains[1] * parameters["C"] / period,
    )
    current, duty = x[:, 1].copy(), x[:, 0] / points[0][:, 0]
    acting, following, errors, tick = duty.copy(), duty.copy(), [], 0
    for stretch, length in zip(points, lengths, strict=True):
        plants = family.plants(stretch)
        maps = np.block(
            [
                [plants.A, plants.b[..., None]],
                [np.zeros((*plants.b.shape[:2], 1, 2)), np.ones((*plants.b.shape[:2], 1, 1))],
            ]
        )
        for _ in range(3):  # the eighth root, by the binomial series
            change = maps - np.eye(3)
            maps = np.eye(3) + change / 2 - change @ change / 8 + change @ change @ change / 16
        for _ in range(length * SLICES):
            if tick % half == 0:
                seen = x + rng.uniform(-5e-4, 5e-4, x.shape) * (problem.upper - problem.lower)
                error = problem.reference[0, 0] - seen[:, 0]
                current = np.clip(
                    current + outer * gains[1] / 8 * error, problem.lower[1], problem.upper[1]
                )
                lack = (
                    np.clip(current + outer * error, problem.lower[1], problem.upper[1])
                    - seen[:, 1]
                )
                duty = np.clip(duty + inner * gains[0] / 8 * lack, 0, 1)
                acting, following = following, np.clip(duty + inner * lack, 0, 1)
            from_middle = abs(tick % (2 * half) - half + 0.5) - 0.5
            share = np.clip(acting * half - from_middle, 0, 1)[:, None, None]
            mixed = share * maps[:, on] + (1 - share) * maps[:, off]
            x = np.einsum("kij,kj->ki", mixed[:, :2, :2], x) + mixed[:, :2, 2]
            if (tick := tick + 1) % SLICES == 0:
                errors.append(x[:, 0] - problem.reference[0, 0])
    return np.array(errors), np.full(len(x), 1 / period / problem.plant.u.shape[1])


PI_GAINS = list(itertools.product((0.8, 1.1, 1.4), (0.25, 0.4, 0.55)))
