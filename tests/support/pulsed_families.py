"""Toy families behind a timer, and a simulation of them that shares no code with the bounds.

A toy's sample lasts 1. Its equations are expressions of the states x and y, the inputs s and r, a
condition p from -1 to 1, and a part q of 1 ± 50 %. With one input, mode k is high for k / levels.
"""

import itertools
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.problem import patterns_of
from tests.support.toys import IDLE_DIODE, at_least, extremes

TICKS = 120  # of the simulation in a sample; every edge and every dead time must fall on one
ROUNDING = 1e-7  # of the simulation
TWO_INPUTS = ((0, 0), (0, 1), (1, 0), (1, 1))
GAIN = 0.01  # of each channel's ADC, unless a toy says otherwise


@dataclass
class PulsedFamily:
    """``rates`` holds the derivative of x, and perhaps of y. Both lie from ``lower`` to 10."""

    rates: tuple
    levels: int = 2
    band_of: tuple = ()  # by default, each mode is a band of its own
    dead: float = 0.0
    stops: tuple = ()  # the unidirectional states
    positions: tuple = ((0,), (1,))
    interleaved: bool | None = None
    lower: float = -10
    limit: float | None = None  # a further constraint, x <= limit
    conduction: str = ""  # an expression that must stay at most 0
    idle_diode: bool = False  # whether IDLE_DIODE comes before that condition
    disturbance: float = 0.0
    delay: int = 0
    sensors: tuple = ()  # by default, they read the states
    adc: tuple | None = (GAIN, -20.48)  # the gain and the offset of 12 bits
    error: float = 0.01
    # These are for `tests.support.toys.simulate`.
    period, diode, jumps = 1, None, True

    def __post_init__(self):
        self.n = len(self.rates)
        self.states = ["x", "y"][: self.n]
        self.inputs = ["s", "r"][: len(self.positions[0])]
        self.channels = self.sensors or self.states
        self.has_part = "q" in json.dumps([self.rates, self.sensors])

    @cached_property
    def problem(self):
        n, c = self.n, len(self.channels)
        further = {} if self.limit is None else {"H": [[1, 0][:n]], "h": [self.limit]}
        paired = {} if self.interleaved is None else {"interleaved": self.interleaved}
        idle = IDLE_DIODE if self.idle_diode else {}
        sections = {
            "parameters": {"p": 0, "q": 1},
            "plant": {
                "states": self.states,
                "inputs": self.inputs,
                "outputs": ["x"],
                "control_set": self.positions,
                "sample_time": 1,
                **({"unidirectional": self.stops} if self.stops else {}),
            },
            "plant.derivatives": dict(zip(self.states, self.rates, strict=True)),
            "constraints": {"lower": [self.lower] * n, "upper": [10] * n, **further},
            "cycle": {"period": 1, "reference": [0]},
            "mpc": {"horizon": 1, "Q": [1] * n, "R": [1] * len(self.inputs)},
            "timer": {"levels": self.levels, "dead_time": self.dead, **paired},
            "ranges": {"p": [-1, 1]},
            "tolerances": self.has_part and {"q": 0.5},
            "conduction": self.conduction and idle | {"diode": f"{self.conduction} <= 0"},
            "sensors": {f"sensor{k}": text for k, text in enumerate(self.sensors)},
            "adc": self.adc and {"gain": self.adc[0], "offset": self.adc[1], "bits": 12},
            "hardware": {
                "delay": self.delay,
                "disturbance": [self.disturbance] * n,
                "measurement_error": [self.error] * c,
            },
        }
        text = "".join(
            f"[{name}]\n" + "".join(f"{key} = {json.dumps(item)}\n" for key, item in keys.items())
            for name, keys in sections.items()
            if keys
        )
        return lc.Problem._from_text(text, "toy", {}, {})

    @cached_property
    def bands(self):
        """Each mode's band."""
        return np.array(self.band_of or range(len(self.problem.plant.A)))

    @property
    def modes(self):
        """What a shield can allow."""
        return np.unique(self.bands)

    def enclosure(self, cuts=None):
        return enclose(family_of(self.problem), cuts or {}, band_of=self.bands)

    def evaluate(self, texts, x, u, p, q):
        """These expressions (runs, texts) at the states ``x`` and the inputs ``u`` of the runs."""
        names = dict(zip((*self.states, *self.inputs), (*x.T, *u.T), strict=True))
        names |= {"p": p, "q": q, "exp": np.exp}
        return np.column_stack([eval(text, names) + np.zeros(len(x)) for text in texts])

    def possible(self, mode):
        """Which positions (TICKS, P) the switches may have, by the timer's counter."""
        patterns = patterns_of(self.problem)
        counter = self.levels * (1 - np.abs(2 * (np.arange(TICKS) + 0.5) / TICKS - 1))
        ideal = (counter[:, None] > patterns.compare[mode]) != patterns.inverted
        # The sample before may have ended in any position.
        edges = np.vstack([np.ones_like(ideal[:1]), ideal[1:] != ideal[:-1]])
        dead = round(self.dead * TICKS)
        free = np.array([edges[max(t + 1 - dead, 0) : t + 1].any(axis=0) for t in range(TICKS)])
        return ((ideal[:, None] == np.array(self.positions)) | free[:, None]).all(axis=2)

    def runs(self, starts, band):
        """The states (TICKS + 1, runs, n), and how far each run breaks ``conduction`` (runs,).

        p rests at -1, 0 or 1, changes its sign once, or does so at random. In a dead time, a run
        takes its favourite position, or a random one at each tick.
        """
        rng = np.random.default_rng(0)
        later = np.where(np.arange(TICKS) < TICKS / 2, -1, 1)
        conditions = [*np.outer([-1, 0, 1], later**2), later, -later, rng.choice([-1, 1], TICKS)]
        count = len(self.positions)
        likings = [*np.eye(count), rng.random((TICKS, count))][: None if self.dead else 1]
        switchings = [
            np.where(self.possible(mode), liking, -1).argmax(axis=1)
            for mode in np.flatnonzero(self.bands == band)
            for liking in likings
        ]
        parts = (0.5, 1, 1.5) if self.has_part else (1,)
        cases = itertools.product(starts, conditions, switchings, parts)
        x, p, position, q = (np.array(part) for part in zip(*cases, strict=True))
        floor = np.where(np.isin(self.states, self.stops), 0, -np.inf)
        rates = [compile(text, "rate", "eval") for text in self.rates]
        path, broken = [np.maximum(x, floor)], np.full(len(x), -np.inf)

        def rate(x, *rest):
            free = self.evaluate(rates, np.maximum(x, floor), *rest)
            return np.where(x <= floor, np.maximum(free, 0), free) / TICKS

        for tick in range(TICKS):  # Runge and Kutta's classical method
            x, rest = path[-1], (np.array(self.positions)[position[:, tick]], p[:, tick], q)
            a = rate(x, *rest)
            b = rate(x + a / 2, *rest)
            c = rate(x + b / 2, *rest)
            path.append(np.maximum(x + (a + 2 * b + 2 * c + rate(x + c, *rest)) / 6, floor))
            for end in path[-2:] if self.conduction else ():
                broken = np.maximum(broken, self.evaluate([self.conduction], end, *rest)[:, 0])
        share = np.linspace(0, 1, TICKS + 1)[:, None, None]
        pushes = extremes([self.disturbance] * self.n)
        return np.hstack([np.maximum(path + share * w, floor) for w in pushes]), broken

    def bounds_hold(self, x, half=0.0, cuts=None):
        """No run of any band from the box ``x +- half`` passes the bounds on a pulse."""
        x, half = (np.broadcast_to(part, self.n).astype(float) for part in (x, half))
        stops = np.isin(self.states, self.stops)
        moves = self.enclosure(cuts).moves(x[None], half, np.zeros(self.n))[:, 0] + ROUNDING
        for band, own in enumerate(moves):
            up, down, breach = np.split(own, [self.n, 2 * self.n])
            paths, broken = self.runs([x + corner for corner in extremes(half)], band)
            highest = np.where(stops, np.maximum(x + half + up, 0), x + half + up)
            at_least(highest, paths[-1].max(axis=0), "a next state")
            at_least(down + half - x, -paths[-1].min(axis=0), "the negative of a next state")
            most, least = paths.max(axis=(0, 1)), paths.min(axis=(0, 1))
            true = [*most - 10, *(self.lower - least)[~stops]]
            true += [] if self.limit is None else [most[0] - self.limit]
            at_least(breach[: len(true)], true, "an excess")
            if self.conduction:
                at_least(breach[len(true) :].max(initial=0), broken.max(), "a breach")

    def counts(self, x):
        """The counts (M, c) of the state ``x``, over plants, positions, errors and roundings."""
        gain, offset = self.adc
        cases = itertools.product(self.positions, (-1, 0, 1), (0.5, 1.5) if self.has_part else (1,))
        u, p, q = (np.array(part) for part in zip(*cases, strict=True))
        sensed = self.evaluate(self.channels, np.tile(x, (len(u), 1)), u, p, q)
        exact = np.vstack([sensed + e - offset for e in extremes([self.error] * sensed.shape[1])])
        whole = np.vstack([np.floor(exact / gain), np.round(exact / gain)])
        return np.unique(np.clip(whole, 0, 4095).astype(int), axis=0)

    # The rest is what `tests.support.toys.simulate` asks of a toy.

    def lookups(self, x, phase, held):
        return [(counts, held) for counts in self.counts(x)]

    def paths(self, x, phase, band):
        return np.unique(self.runs([x], band)[0], axis=1).swapaxes(0, 1)

    def passes_by(self, x):
        further = -np.inf if self.limit is None else (x[..., 0] - self.limit).max()
        return max((x - 10).max(), (self.lower - x).max(), further)
