"""Toys whose equations hold a condition p, from -1 to 1, and a part q, of 1 ± 50 %."""

import itertools
import json
from functools import cached_property

import numpy as np

import lcmpc_explicit as lc
from tests.support.toys import IDLE_DIODE, Toy, extremes

NOISE = 0.01  # the least measurement error that a regulator allows for: 0.05 % of the box
# A mode in continuous time that turns once in a sample. A constant p then nearly cancels, and
# moves y by 1; a p that changes its sign half-way moves y by 4.
RING = ([[-1, 2 * np.pi], [-2 * np.pi, -1]], ["10*p", 0])


class ToyFamily:
    """A toy within ±10, whose modes and ``diode`` may be expressions of p and q.

    The simulation takes p at -1, 0 and 1, and q at both ends. With ``jumps`` it also changes p
    half-way through a sample. Python evaluates the expressions for it.
    """

    def __init__(self, modes, *, diode=None, jumps=True, **options):
        self.modes, self.diode_text, self.jumps, self.options = modes, diode, jumps, options
        self.has_part = "q" in json.dumps(modes)
        parts = (0.5, 1.5) if self.has_part else (1,)
        self.plants = [[self.plant(p, q) for p in (-1, 0, 1)] for q in parts]
        self.diode = diode and min(value(diode, p, 1) for p in (-1, 0, 1))

    def __getattr__(self, name):
        """The limits and the hardware are those of each plant."""
        return getattr(self.plants[0][0], name)

    def plant(self, p, q):
        modes = [(value(A, p, q), value(b, p, q)) for A, b in self.modes]
        return Toy(modes, -10, 10, **self.options)

    def paths(self, x, phase, mode):
        found = [path for row in self.plants for one in row for path in one.paths(x, 0, mode)]
        if self.jumps and self.continuous:
            for row in self.plants:
                for before, after in itertools.permutations(row[::2]):
                    first, second = (one.flows[0, mode] for one in (before, after))
                    start = first[: len(first) // 2 + 1] @ np.append(x, 1)
                    end = second[1 : len(first) // 2 + 1] @ np.append(start[-1], 1)
                    found.append(np.vstack([start, end]))
        return found

    def lookups(self, x, phase, held):
        """A regulator predicts nothing. It looks up each reading with the mode in force."""
        return [(y, held) for error in extremes(self.noise) for y in self.reads(x + error)]

    @cached_property
    def noise(self):
        return np.maximum(self.error, NOISE)

    @cached_property
    def problem(self):
        n = self.n
        idle = IDLE_DIODE if self.idle_diode else {}
        sections = [
            ("parameters", {"p": 0, "q": 1}),
            ("plant", {"states": ["x", "y"][:n], "inputs": ["mode", "s"], "outputs": ["x"]}),
            *(
                ("[plant.modes]", {"u": [u, int(u == 1)], "A": rows(A, n, n), "b": rows(b, n)})
                for u, (A, b) in enumerate(self.modes)
            ),
            ("constraints", {"lower": [-10] * n, "upper": [10] * n}),
            ("cycle", {"period": 1, "reference": [0]}),
            ("mpc", {"horizon": 1, "Q": [1] * n, "R": [1, 1]}),
            ("ranges", {"p": [-1, 1]}),
            ("tolerances", {"q": 0.5} if self.has_part else {}),
            ("conduction", self.diode and idle | {"diode": f"s*x <= s*({self.diode_text})"}),
        ]
        sections[1][1].update(sample_time=1, time="continuous" if self.continuous else "discrete")
        text = "".join(
            f"[{name}]\n" + "".join(f"{key} = {json.dumps(item)}\n" for key, item in keys.items())
            for name, keys in sections
            if keys
        )
        nominal = self.design.problem
        settings = {key: getattr(nominal, key) for key in ("H", "h", "between_samples", "hardware")}
        return lc.Problem._from_text(text, "toy", {}, {}).replace(**settings)


def rows(entries, *shape):
    return np.array(entries, object).reshape(shape).tolist()


def value(entry, p, q):
    """An expression, or a nested list of them, at these parameters."""
    if isinstance(entry, list):
        return [value(one, p, q) for one in entry]
    return eval(str(entry), {"p": p, "q": q, "exp": np.exp})
