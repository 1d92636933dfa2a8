"""Two conventional controllers for the buck and the buck-boost, to set beside the regulator.

Both plants have the states (v, i), and the supply and the load as their two ranges.
"""

import itertools

import numpy as np

from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.regulator.sensing.channels import LEAST_NOISE
from lcmpc_explicit.cycle.candidates import input_changes

#: The PWM is simulated in slices of a sample, which are this many halvings long. Within a slice,
#: the two switch positions are averaged.
HALVINGS = 3
SLICES = 2**HALVINGS
#: The online MPC's integrator has this gain, and runs only within this share of the reference, so
#: that a transient does not wind it up.
INTEGRAL_GAIN = 0.01
INTEGRAL_BAND = 0.05
#: The cost of a predicted state outside the box, which outweighs any tracking error.
VIOLATION_COST = 1e4
#: Each PI's zero lies at a quarter of its bandwidth, and it is updated twice in a period.
INTEGRAL_DIVISOR = 4 * 2
#: The bandwidths to try for the current loop and the voltage loop, in radians a period.
PI_GAINS = list(itertools.product((0.8, 1.1, 1.4), (0.25, 0.4, 0.55)))


def load_current(problem, conditions):
    """The current that each load draws at the reference. The load is a current or a resistance."""
    load = conditions[:, 1]
    return load if "Is" in problem.ranges else problem.reference[0, 0] / load


class OnlineMpc:
    """FCS-MPC by enumeration, with an integrator. It is told the true supply and load.

    Its target for the inductor's current is the load's current plus ``extra_current``.
    """

    def __init__(self, problem, horizon, current_weight, switching_weight, extra_current):
        self.problem = problem
        self.horizon = horizon
        self.extra_current = extra_current
        self.weights = np.array([1, current_weight])
        self.switching_costs = switching_weight * input_changes(problem)

    def blank_memory(self, runs):
        return np.zeros(runs)

    def give_set_points(self, memory, conditions):
        family = family_of(self.problem)
        self.plants = family.plants(family.with_nominal_parts(conditions))
        self.current = load_current(self.problem, conditions) + self.extra_current

    def step(self, x, phase, applied, integral):
        problem = self.problem
        reference = problem.reference[0, 0]
        m = len(self.switching_costs)
        error = reference - x[:, 0]
        integral += INTEGRAL_GAIN * error * (np.abs(error) < INTEGRAL_BAND * reference)
        target = np.column_stack([reference + integral, self.current])[:, None]
        # The second axis lists all sequences so far, with the newest mode varying slowest.
        states = x[:, None]
        cost = np.zeros((len(x), 1))
        for k in range(self.horizon):
            last = applied[:, None] if k == 0 else np.arange(cost.shape[1])[None] // m ** (k - 1)
            states = states[:, None] @ self.plants.A.mT + self.plants.b[:, :, None]
            states = states.reshape(len(x), -1, 2)
            cost = (cost[:, None] + self.switching_costs[last].mT).reshape(len(x), -1)
            cost += (states - target) ** 2 @ self.weights
            outside = ((states < problem.lower) | (states > problem.upper)).any(axis=2)
            cost += VIOLATION_COST * outside
        return cost.argmin(axis=1) % m, np.full(len(x), Status.UNCERTIFIED)


def slice_maps(plants):
    """Each plant's and mode's map (M, m, 3, 3) of (v, i, 1) over one slice of a sample."""
    maps = np.zeros((*plants.b.shape[:2], 3, 3))
    maps[..., :2, :2] = plants.A
    maps[..., :2, 2] = plants.b
    maps[..., 2, 2] = 1
    for _ in range(HALVINGS):  # each round takes a square root, by the binomial series
        change = maps - np.eye(3)
        maps = np.eye(3) + change / 2 - change @ change / 8 + change @ change @ change / 16
    return maps


class CascadedPi:
    """A voltage PI that sets the reference of a current PI, for many runs at once."""

    def __init__(self, problem, bandwidths, period, current, duty):
        self.problem = problem
        self.current_bandwidth, self.voltage_bandwidth = bandwidths
        supply = family_of(problem).nominal[0]
        self.current_gain = self.current_bandwidth * problem.parameters["L"] / supply / period
        self.voltage_gain = self.voltage_bandwidth * problem.parameters["C"] / period
        # These are the two integrators.
        self.current = current
        self.duty = duty

    def update(self, reading):
        """The next duty ratio."""
        limits = self.problem.lower[1], self.problem.upper[1]
        voltage_error = self.problem.reference[0, 0] - reading[:, 0]
        integral_gain = self.voltage_gain * self.voltage_bandwidth / INTEGRAL_DIVISOR
        self.current = np.clip(self.current + integral_gain * voltage_error, *limits)
        wanted_current = np.clip(self.current + self.voltage_gain * voltage_error, *limits)

        current_error = wanted_current - reading[:, 1]
        integral_gain = self.current_gain * self.current_bandwidth / INTEGRAL_DIVISOR
        self.duty = np.clip(self.duty + integral_gain * current_error, 0, 1)
        return np.clip(self.duty + self.current_gain * current_error, 0, 1)


def run_pi(problem, x, points, lengths, samples, gains, rng):
    """Run a `CascadedPi` with centred PWM of ``samples`` samples a period.

    It reads both states twice a period, and each new duty ratio acts half a period later. The
    buck-boost runs as a buck. ``gains`` are the two loops' bandwidths, in radians a period.
    Returns the output's error (samples, runs), and each run's switching frequency.
    """
    off, on = (0, 1) if len(problem.plant.A) == 2 else (1, 3)
    period = samples * problem.plant.sample_time
    half_period = samples * SLICES // 2  # in slices
    duty = next_duty = x[:, 0] / points[0][:, 0]
    pi = CascadedPi(problem, gains, period, current=x[:, 1], duty=duty)
    errors = []
    tick = 0
    for stretch, length in zip(points, lengths, strict=True):
        maps = slice_maps(family_of(problem).plants(stretch))
        for _ in range(length * SLICES):
            if tick % half_period == 0:
                noise = rng.uniform(-LEAST_NOISE, LEAST_NOISE, x.shape)
                duty = next_duty
                next_duty = pi.update(x + noise * (problem.upper - problem.lower))
            from_middle = abs(tick % (2 * half_period) - half_period + 0.5) - 0.5
            share_on = np.clip(duty * half_period - from_middle, 0, 1)[:, None, None]
            mixed = share_on * maps[:, on] + (1 - share_on) * maps[:, off]
            x = np.einsum("kij,kj->ki", mixed[:, :2, :2], x) + mixed[:, :2, 2]
            tick += 1
            if tick % SLICES == 0:
                errors.append(x[:, 0] - problem.reference[0, 0])
    return np.array(errors), np.full(len(x), 1 / period / problem.plant.u.shape[1])
