"""Hand-made plants and proofs, small enough to check on paper, and a simulation that attacks them.

Unless a test says otherwise, a toy has one state x within ±4.5, its cycle rests at x = 0 under
mode 0, and V is x². Each cell is one unit wide and is named by the whole number at its centre.
The simulation uses no code of the checkers, of the controllers or of the sampling of a plant.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.cycle.cycle import Cycle
from lcmpc_explicit.problem import sources_of

HOME = (0, 0)  # the mode x⁺ = 0 x + 0, which reaches the cycle in one sample
DECAY = ([[-6, 0], [0, -6]], [0, 0])  # in continuous time; a sample leaves 0.25 % of a state
STEPS = 10  # samples in a simulated run, after those that a proof allows it to settle in
INSTANTS = 100  # at which a sample of a continuous-time plant is looked at
MOST_RUNS = 8  # that are followed at once; they are spread evenly from the lowest x to the highest
IDLE_DIODE = {"idle": "x <= 1000"}  # a condition that always holds


def bump(size):
    """A mode in continuous time with ``x(t) = (x + size y t) exp(-6 t)``.

    From y = 1, x rises by about ``size / 16`` within the sample and is back near 0 at its end.
    """
    return [[-6, size], [0, -6]], [0, 0]


class FalseClaimError(AssertionError):
    """The checker passed a proof that breaks a condition, or stated a figure that is too low."""


@dataclass
class Toy:
    """A plant whose ``modes`` are pairs (A, b); for a periodic source, b has one entry a phase."""

    modes: list
    lower: object = -4.5
    upper: object = 4.5
    limit: float | None = None  # a further constraint, x <= limit
    diode: float | None = None  # the equations of mode 1 are true only while x <= diode
    idle_diode: bool = False  # whether IDLE_DIODE comes before that condition
    error: object = 0.0
    disturbance: object = 0.0
    adc: tuple | None = None  # gain, offset and bits
    delay: int = 0
    period: int = 1
    cycle: object = 0  # the cycle's mode; this and the next two may have an entry for each phase
    points: object = 0.0  # the cycle's x
    weights: object = 1.0  # the factor of P
    P: object = 1.0  # its diagonal
    continuous: bool = False
    between_samples: bool = False
    source_error: float = 0.0  # by which b may be wrong, as if it were a moving source's integral
    source_fault: str | None = None

    def __post_init__(self):
        self.A = np.array([np.atleast_2d(A) for A, _ in self.modes], float)
        self.n = n = self.A.shape[1]
        sources = [np.broadcast_to(np.reshape(b, (-1, n)), (self.period, n)) for _, b in self.modes]
        self.b = np.stack(sources, axis=1).astype(float)
        for name in ("lower", "upper", "error", "disturbance", "P"):
            setattr(self, name, np.broadcast_to(getattr(self, name), n).astype(float))
        for name in ("cycle", "points", "weights"):
            setattr(self, name, np.broadcast_to(getattr(self, name), self.period))

    @cached_property
    def design(self):
        n, p, first = self.n, self.period, np.eye(self.n)[:1]
        adc = self.adc and lc.Adc(**dict(zip(("gain", "offset", "bits"), self.adc, strict=True)))
        diodes = (IDLE_DIODE if self.idle_diode else {}) | {"diode": f"s*x <= s*{self.diode}"}
        problem = lc.Problem(
            A=self.A,
            b=self.b,
            u=[[u, int(u == 1)] for u in range(len(self.A))],
            states=["x", "y"][:n],
            inputs=["mode", "s"],
            sample_time=1,
            time="continuous" if self.continuous else "discrete",
            lower=self.lower,
            upper=self.upper,
            between_samples=self.between_samples,
            conduction=None if self.diode is None else diodes,
            reference=np.zeros(n),
            period=p,
            horizon=1,
            Q=np.ones(n),
            R=[1, 1],
            hardware=lc.Hardware(
                delay=self.delay,
                measurement_error=self.error,
                disturbance=self.disturbance,
                adc=adc,
            ),
            **({} if self.limit is None else {"H": first, "h": [self.limit]}),
        )
        vars(problem)["_sources"] = sources_of(problem)._replace(
            error=np.full(n, self.source_error), fault=self.source_fault
        )
        zero, states = np.zeros(n), np.outer(self.points, first)
        cycle = Cycle(np.array(self.cycle), states, 0, 0, zero, zero, zero, 0, 0, False, "given")
        return lc.Design(problem, cycle, np.multiply.outer(self.weights, np.diag(self.P)), (), ())

    def cost(self, x, phase):
        """V at this state."""
        return self.weights[phase] * self.P @ (x - self.design.cycle.states[phase]) ** 2

    @cached_property
    def flows(self):
        """For each phase and mode, the matrices that take [x, 1] to each instant of a sample."""
        flows = {}
        for j, u in np.ndindex(self.b.shape[:2]):
            rows = np.block([[self.A[u], self.b[j, u, :, None]], [np.zeros(self.n + 1)]])
            steps = [expm(rows / INSTANTS)] * INSTANTS if self.continuous else [rows]
            path = itertools.accumulate(steps, np.matmul, initial=np.eye(self.n + 1))
            flows[j, u] = np.array(list(path))[:, : self.n]
        return flows

    def paths(self, x, phase, mode):
        """The states through a sample, for each extreme of the disturbance."""
        path = self.flows[phase, mode] @ np.append(x, 1)
        share = np.linspace(0, 1, len(path))[:, None]
        return [path + share * w for w in extremes(self.disturbance)]

    def reads(self, measured):
        """What a converter that truncates, and one that rounds, make of a measurement."""
        if not self.adc:
            return [measured.astype(np.float32).astype(float)]
        gain, offset, bits = self.adc
        counts = [whole((measured - offset) / gain) for whole in (np.floor, np.round)]
        return list(offset + gain * np.clip(counts, 0, 2**bits - 1))

    def lookups(self, x, phase, held):
        """Each state that the controller may look up; None stands for a reading that it refuses."""
        gain, offset, bits = self.adc or (0, np.nan, 0)
        for y in (y for error in extremes(self.error) for y in self.reads(x + error)):
            if not self.delay:
                yield y
            elif np.isin(y, (offset, offset + gain * (2**bits - 1))).any():  # on a rail
                yield None
            else:
                yield (predicted := self.flows[phase, held][-1] @ np.append(y, 1))
                if self.adc:  # the integer entry predicts a whole count
                    yield offset + gain * np.round((predicted - offset) / gain)

    def passes_by(self, x):
        """The most by which any of these states passes a constraint."""
        further = -np.inf if self.limit is None else (x[..., 0] - self.limit).max()
        return max((x - self.upper).max(), (self.lower - x).max(), further)


def extremes(bound):
    return [np.array(corner) for corner in itertools.product(*({-one, one} for one in bound))]


@dataclass
class Runs:
    """What the runs from one start did."""

    broken: set  # of "constraints", "between", "conduction" and "status"
    deviation: np.ndarray  # the greatest |x| at each sample
    excess: float  # the most by which a constraint was passed at any instant


def simulate(proof, start, phase=0, held=0, steps=STEPS):
    """Follow the runs that are CERTIFIED at ``start``, with every error at either of its bounds.

    ``proof.answers(reading, phase, memory)`` lists the proven answers as (mode, memory).
    With a delay, ``held`` is the mode in force at the start.
    """
    toy, found = proof.toy, Runs(set(), np.zeros(steps), 0.0)
    runs = [(tuple(np.atleast_1d(start).astype(float)), held, None)]
    for step in range(steps):
        following, j = set(), (phase + step) % toy.period
        for x, held, memory in runs:
            found.deviation[step] = max(found.deviation[step], abs(x[0]))
            answers = set()
            for y in toy.lookups(np.array(x), j, held):
                own = [] if y is None else proof.answers(y, (j + toy.delay) % toy.period, memory)
                answers.update(own)
                if step and not own:
                    found.broken.add("status")
            for mode, kept in answers:
                acting = held if toy.delay else mode
                for path in toy.paths(x, j, acting):
                    if toy.passes_by(path[-1]) > 0:
                        found.broken.add("constraints")
                    elif toy.passes_by(path[0]) <= 0 < toy.passes_by(path):
                        found.broken.add("between")
                        found.excess = max(found.excess, toy.passes_by(path))
                    if acting == 1 and toy.diode is not None and path[:, 0].max() > toy.diode:
                        found.broken.add("conduction")
                    following.add((tuple(path[-1]), mode * toy.delay, kept))
        assert following or step, "no reading of the start is CERTIFIED"
        runs = sorted(following)
        if len(runs) > MOST_RUNS:
            runs = [runs[round(k)] for k in np.linspace(0, len(runs) - 1, MOST_RUNS)]
    return found


def by_phase(cells, count):
    """One dictionary of cells for each phase or root; a lone one stands for all."""
    return [cells] * count if isinstance(cells, dict) else cells


def rejects(proof, cause):
    """The checker must reject the proof, and for this cause."""
    verdict = proof.check()
    if verdict.valid:
        raise FalseClaimError(f"the checker passed a proof that it must reject with {cause!r}")
    assert cause in verdict.message, verdict.message


def refutes(proof, cause, breaks, start, **where):
    """A run from ``start`` breaks the claim ``breaks``, and the checker rejects the proof."""
    assert breaks in simulate(proof, start, **where).broken
    rejects(proof, cause)


def never_settles(proof, cause, start, steps=30, distance=1e-3):
    """A run is beyond ``distance`` after ``steps``, and the checker rejects the proof.

    The two figures are those that the proof would state. The defaults stand for convergence.
    """
    assert simulate(proof, start, steps=steps + STEPS).deviation[steps:].max() > distance
    rejects(proof, cause)


def at_least(stated, true, name):
    if not np.all(stated >= true):
        raise FalseClaimError(f"the checker states {name} of {stated}, but it is {true}")


def figures_hold(proof, start, **where):
    """The proof is true, and no run from ``start`` passes a figure that the checker states."""
    verdict = proof.check()
    assert verdict.valid, verdict.message
    runs = simulate(proof, start, steps=(verdict.max_steps or 0) + STEPS, **where)
    assert runs.broken <= {"between"}
    if verdict.max_steps is not None:
        distance = verdict.distance[0] if proof.toy.disturbance.any() else proof.core**0.5
        at_least(distance + 1e-12, runs.deviation[verdict.max_steps :].max(), "a distance")
    at_least(max((verdict.excess or {"": 0}).values()), runs.excess, "an excess")
    return verdict, runs
