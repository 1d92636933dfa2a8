"""A board with a timer and an ADC, on which an exported regulator runs as it would for a user.

It shares no code with the product. This file reads the problem file and evaluates its equations,
and pulsing.c, which is compiled together with the export, plays them in continuous time.

It takes converters with one output whose inputs switch independently between 0 and 1, and whose
limits are a box. The names of the inductors' currents must begin with `i`. The load is the range
`Io` if it is a current, or a range whose name begins with `R` if it is a resistance.
"""

import ctypes
import functools
import itertools
import re
import subprocess
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

CASES = Path(__file__).parents[1] / "cases"
PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "": 1}
NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*(?:e-?\d+)?) ?([pnumkM]?)(?:Hz|[VAFHs])?(?![\w.])")

# These are numbered as in pulsing.c and lcmpc.h. During a dead time, an input is low, or high, or
# as the sign of its leg's current makes it, or random.
LOW, HIGH, CURRENT, RANDOM = range(4)
REGULATOR, CASCADE, TYPE_III = range(3)
SAFE = 4

# A step turns the plant's fastest mode by at most this many radians, so that the Taylor series of
# pulsing.c errs by about 1e-11 of the state.
STEP_ANGLE = 0.05
# A load steps up and down at each of these instants of a period. Just after the reading is when a
# step goes unseen for longest.
STEP_INSTANTS = (0.001, 0.3, 0.6, 0.9)


@functools.cache
def _compiled(expression):
    text = NUMBER.sub(lambda m: repr(float(m[1]) * PREFIXES[m[2]]), expression)
    return compile(text.replace("^", "**").replace("%", "/100"), expression, "eval")


def evaluate(expression, names):
    """The value of an expression from one of our own files. The names may stand for arrays."""
    return eval(_compiled(str(expression)), {"__builtins__": {}, "sqrt": np.sqrt}, names)


class Linear(NamedTuple):
    """A linear controller for a buck. pulsing.c's `linear_level` says what the gains are."""

    kind: int
    levels: int
    gains: list


class Effort(NamedTuple):
    """The points along each range, and the periods to settle, to measure and between load steps."""

    points: int = 7
    settle: int = 6000
    window: int = 4000
    hold: int = 1500
    instants: tuple = STEP_INSTANTS
    dead_rules: tuple = (LOW, HIGH, CURRENT)


class Steady(NamedTuple):
    """The worst of each figure, as a share of the reference, and the runs that gave them.

    `unproven_to` is the output's greatest size in any period whose answer was not SAFE.
    """

    mean_error: float
    ripple: float
    overshoot: float
    unproven_to: float
    safe: bool
    where: dict


class Step(NamedTuple):
    deviation: float
    safe: bool
    where: dict


class Tally(NamedTuple):
    """`excess` is the furthest that a state went past a limit, as a share of its range."""

    runs: int
    violations: int
    lost: int
    excess: float


class Board:
    def __init__(self, text, export):
        """`text` is that of the problem file, and `export` is the folder with its C."""
        self.file = file = tomllib.loads(text)
        plant = file["plant"]
        self.states, self.inputs = plant["states"], plant["inputs"]
        self.sensors = list(file["sensors"].values())
        self.positions = [row[::-1] for row in itertools.product((0, 1), repeat=len(self.inputs))]
        assert sorted(map(tuple, plant["control_set"])) == sorted(self.positions)
        assert len(plant["outputs"]) == 1
        assert "conduction" not in file and "H" not in file["constraints"]

        self.nominal = self._parameters({})
        self.period = self._number(plant["sample_time"])
        self.dead_time = self._number(file["timer"].get("dead_time", 0)) / self.period
        self.reference = self._number(file["cycle"]["reference"][0])
        self.lower, self.upper = (self._numbers(file["constraints"][k]) for k in ("lower", "upper"))
        self.stops = [name in plant.get("unidirectional", []) for name in self.states]
        self.ranges = {name: self._numbers(ends) for name, ends in file["ranges"].items()}
        self.tolerances = {
            name: self.nominal[name] * (1 + np.array([-1, 1]) * self._number(share))
            for name, share in file.get("tolerances", {}).items()
        }
        (self.load,) = (name for name in self.ranges if name == "Io" or name.startswith("R"))
        self._settings = self._pack_settings()
        self._record = np.dtype(
            [(name, float) for name in ("low", "high", "mean", "excess", "status", "mode")]
            + [("x", float, (len(self.states),)), ("counts", float, (len(self.sensors),))]
        )
        self._library = self._compile(Path(export))

    def _number(self, expression):
        return evaluate(expression, self.nominal)

    def _numbers(self, expressions):
        return np.array([self._number(one) for one in np.atleast_1d(expressions)], float)

    def _parameters(self, given):
        values = {}
        for name, expression in self.file["parameters"].items():
            values[name] = given[name] if name in given else evaluate(expression, values)
        return values

    def plants(self, points):
        """For each point and position: the rates per period, the output and the sensors.

        Each is a row of slopes along the states, followed by a constant.
        """
        plant, n = self.file["plant"], len(self.states)
        expressions = [plant["derivatives"][name] for name in self.states]
        expressions += plant["outputs"] + self.sensors
        given = {name: np.array([[point[name]] for point in points]) for name in points[0]}
        names = self._parameters(given) | dict(zip(self.states, np.eye(n, n + 1), strict=True))
        rows = np.empty((len(points), len(self.positions), len(expressions), n + 1))
        for p, position in enumerate(self.positions):
            names |= dict(zip(self.inputs, position, strict=True))
            for e, expression in enumerate(expressions):
                rows[:, p, e] = evaluate(expression, names)
        rows[..., :n] -= rows[..., n:]
        rows[:, :, :n] *= self.period
        return rows

    def _legs(self):
        """For each input, its current, and the value at which a positive current falls faster.

        That value is the one which the body diodes give the input during a dead time.
        """
        n = len(self.states)
        rates = self.plants([{}])[0, :, :n] @ np.append((self.lower + self.upper) / 2, 1)
        is_current = np.array([name.startswith("i") for name in self.states])
        for i in range(len(self.inputs)):
            change = (rates[1 << i] - rates[0]) * is_current
            current = abs(change).argmax()
            yield current, change[current] < 0

    def _pack_settings(self):
        """The structure `Board` of pulsing.c."""
        n, adc, hardware = len(self.states), self.file["adc"], self.file["hardware"]
        corners = self.plants(combinations(self.ranges | self.tolerances))
        fastest = abs(np.linalg.eigvals(corners[:, :, :n, :n])).max()
        error, gain, offset, bits = (
            np.broadcast_to(self._numbers(entry), len(self.sensors))
            for entry in (hardware["measurement_error"], adc["gain"], adc["offset"], adc["bits"])
        )
        timing = [self.dead_time, STEP_ANGLE / fastest, hardware.get("delay", 0)]
        legs = np.transpose(list(self._legs()))
        return np.concatenate(
            [timing, self.lower, self.upper, self.stops, *legs, error, gain, offset, 2**bits - 1]
        )

    def _compile(self, export):
        sizes = {"STATES": self.states, "INPUTS": self.inputs, "SENSORS": self.sensors}
        library = export / "board.so"
        command = ["cc", "-std=c99", "-O3", "-shared", "-fPIC", f"-I{export}", "-o", library]
        command += [f"-D{name}={len(items)}" for name, items in sizes.items()]
        sources = [Path(__file__).with_suffix(".c"), export / "lcmpc.c"]
        subprocess.run([*command, *sources, "-lm"], check=True)
        return ctypes.CDLL(str(library))

    def _call(self, name, *arguments):
        """Whole numbers are passed by value, and arrays by their address."""
        passed = (
            ctypes.c_void_p(one.ctypes.data) if isinstance(one, np.ndarray) else int(one)
            for one in (self._settings, *arguments)
        )
        getattr(self._library, name)(*passed)

    def rest(self, plant):
        """The state before the start: empty, or for a boost, precharged through its inductor."""
        n = len(self.states)
        if (self.lower <= 0).all():
            return np.zeros(n)
        return np.linalg.solve(plant[0, :n, :n], -plant[0, :n, n])

    def play(self, plants, instants, periods, dead_rule, *, seed=0, linear=None, start=None):
        """The records of one run, in which each plant takes over at its instant, in periods.

        `linear` is a controller to run in the regulator's place. It has no soft start, so it begins
        with the output at the reference.
        """
        if start is None:
            start = self.rest(plants[0])
            if linear:
                start[self.states.index("v")] = self.reference
        kind, levels, gains = linear or (REGULATOR, 0, [])
        sensors = list(self.file["sensors"])
        channels = [
            sensors.index(name) if name in sensors else -1 for name in ("vout", "current", "supply")
        ]
        tuning = np.array(
            [kind, levels, self.reference, self.nominal["Vin"], *channels, *gains], float
        )
        records = np.zeros(periods, self._record)
        instants, start = np.array([*instants, np.inf]), np.array(start, float)
        self._call("play", plants, instants, start, tuning, dead_rule, seed, periods, records)
        return records

    def _grid(self, names, effort):
        """A grid of these ranges at every corner of the parts, and the rules for dead time."""
        axes = {}
        for name in names:
            spaced = np.geomspace if name.startswith("R") else np.linspace
            axes[name] = spaced(*self.ranges[name], effort.points)
        return combinations(axes | self.tolerances), effort.dead_rules if self.dead_time else [LOW]

    def _errors(self, records):
        """The output's two extremes, as their shares beyond the reference."""
        extremes = records["low"].min(), records["high"].max()
        return [float(one / self.reference - 1) for one in extremes]

    def _is_safe(self, records):
        return bool((records["status"] == SAFE).all() and records["excess"].max() <= 0)

    def steady(self, effort, linear=None):
        """Start from rest all over the ranges, and measure the output once it has settled."""
        points, rules = self._grid(self.ranges, effort)
        runs = list(itertools.product(zip(points, self.plants(points), strict=True), rules))
        figures, periods = [], effort.settle + effort.window
        for seed, ((_, plant), rule) in enumerate(runs):
            records = self.play(plant[None], [0], periods, rule, seed=seed, linear=linear)
            last = records[effort.settle :]
            figures.append(
                [
                    abs(last["mean"].mean() / self.reference - 1),
                    (last["high"].max() - last["low"].min()) / abs(self.reference),
                    max(self._errors(records)),
                    abs(records["mean"][records["status"] != SAFE]).max(initial=0),
                    not self._is_safe(records),
                ]
            )
        *worst, unsafe = np.max(figures, axis=0).tolist()
        where = {
            name: runs[k][0][0] | {"dead": runs[k][1]}
            for name, k in zip(Steady._fields, np.argmax(figures, axis=0), strict=False)
        }
        return Steady(*worst, not unsafe, where)

    def step_loads(self):
        """The loads at a quarter and at three quarters of the range of current.

        With a diode, they are a twentieth of the full load and the full load.
        """
        low, high = self.ranges[self.load]
        if any(self.stops):
            return (high / 20, high) if self.load == "Io" else (20 * low, low)
        shares = np.array([0.25, 0.75])
        if self.load == "Io":
            return tuple(low + shares * (high - low))
        return tuple(1 / (1 / high + shares * (1 / low - 1 / high)))

    def stepped(self, point, loads, effort, rule, **options):
        """The records of a run that settles, and whose load then steps up and down repeatedly."""
        within = np.repeat(effort.instants, 2)
        instants = [0, *(effort.settle + effort.hold * np.arange(len(within)) + within)]
        plants = self.plants([point | {self.load: loads[k % 2]} for k in range(len(instants))])
        periods = effort.settle + effort.hold * len(within)
        return self.play(plants, instants, periods, rule, **options)

    def load_step(self, loads, effort, linear=None):
        """The output's greatest distance from the reference, as the load steps up and down."""
        points, rules = self._grid([one for one in self.ranges if one != self.load], effort)
        steps = []
        for seed, (point, rule) in enumerate(itertools.product(points, rules)):
            records = self.stepped(point, loads, effort, rule, seed=seed, linear=linear)
            after = records[effort.settle :]
            most = max(map(abs, self._errors(after)))
            steps.append(Step(most, self._is_safe(after), point | {"dead": rule}))
        worst = max(steps, key=lambda step: step.deviation)
        return worst._replace(safe=all(step.safe for step in steps))

    def jumps(self, runs, periods, seed=0):
        """Runs from SAFE starts, in which the conditions jump at any instant."""
        rng = np.random.default_rng(seed)
        parts, conditions = (pool(ends, rng) for ends in (self.tolerances, self.ranges))
        plants = self.plants([one | other for one in parts for other in conditions])
        tally = np.array([0, 0, 0, -np.inf])
        self._call("jump", plants, len(parts), len(conditions), seed, runs, periods, tally)
        return Tally(*map(int, tally[:3]), float(tally[3]))


def combinations(axes):
    """Every choice of one value for each name."""
    rows = itertools.product(*(map(float, values) for values in axes.values()))
    return [dict(zip(axes, row, strict=True)) for row in rows]


def pool(ends, rng):
    """Points of a box, of which three quarters are its corners and the rest lie anywhere in it."""
    corners = combinations(ends)
    inside = [{name: rng.uniform(*pair) for name, pair in ends.items()} for _ in corners]
    return 3 * corners + inside
