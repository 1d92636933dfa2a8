"""Shields that the checker passes keep their claim, on toys of kinds that no example has.

Each test takes one step of the proof's induction by brute force, from states on the edges of the
shield's sets. The readings go through the step's own integers and tables.
"""

from dataclasses import replace

import numpy as np
import pytest

from lcmpc_explicit.controllers.regulator.pulses.bands import KEEP, make_rules
from lcmpc_explicit.controllers.regulator.sensing.reader import Reader
from lcmpc_explicit.controllers.regulator.sensing.scaling import design_scaling
from lcmpc_explicit.controllers.regulator.shield.checker import check_shield
from lcmpc_explicit.controllers.regulator.shield.game import find_shield
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import patterns_of
from tests.support.pulsed_families import PulsedFamily

STARTS = 60  # for each band in force
# x is the current of a buck with a diode, and y is its output.
BUCK = PulsedFamily(
    ("(s*(5 + p) - 0.3*y - 1)/(0.75 + q/4)", "0.2*x - 0.05*(1.2 + p)*y"),
    levels=4,
    band_of=(0, 1, 1, 2, 2),
    stops=("x",),
    lower=-2,
    sensors=("x", "y"),
)
TOYS = {
    "no delay": BUCK,
    "no load": replace(BUCK, rates=(BUCK.rates[0], "0.1*x - 0.01*(1 + p)")),
    "dead time and a disturbance": replace(BUCK, dead=0.05, disturbance=0.02, delay=1),
    "a further limit and a condition": replace(BUCK, limit=7, conduction="s*(x + y - 11 + p)"),
    "two diodes": replace(BUCK, rates=(BUCK.rates[0], "0.3*x - 1 + p/2"), stops=("x", "y")),
    "sensors that err": replace(BUCK, sensors=("x + 0.05*s", "y*(0.98 + q/50) + (x + p*p)/10")),
    "a sensor from 0 upwards": replace(BUCK, adc=(0.004, [0, -4]), delay=1),
    "one state": replace(BUCK, rates=("s*(5 + p) - 2",), sensors=("x",), dead=0.05, delay=1),
    "two phases": replace(
        BUCK,
        rates=("s*(5 + p) - 2 - y/10", "r*(5 + p) - 2 - x/10"),
        levels=2,
        band_of=(),
        stops=("x", "y"),
        positions=((0, 0), (0, 1), (1, 0), (1, 1)),
        interleaved=True,
        dead=0.05,
    ),
}
# In these shields, the lines run along a current that stops.
ALONG_THE_CURRENT = ("a further limit and a condition", "a sensor from 0 upwards", "one state")


class Lookup:
    """A checked shield of a toy, with lines along this axis."""

    def __init__(self, toy, axis):
        self.toy, self.axis, problem = toy, axis, toy.problem
        grids = [
            Grid(problem.lower, problem.upper, (across, 512) if axis else (512, across)[: toy.n])
            for across in (120, 60)
        ]
        scaling = design_scaling(problem)
        self.shield = find_shield(toy.enclosure(), *grids, axis, 300, 4, scaling)
        assert self.shield.coverage > 0.1
        assert (verdict := check_shield(problem, self.shield)).valid, verdict.message
        self.reader, self.rules = (
            Reader(problem, scaling),
            make_rules(patterns_of(problem), self.shield),
        )
        self.stops = np.isin(toy.states, toy.stops)

    def is_in(self, runs, cells):
        line = cells[:, 1 - self.axis] if self.toy.n > 1 else 0
        return (runs[line, 0] <= cells[:, self.axis]) & (cells[:, self.axis] <= runs[line, 1])

    def is_kept(self, x, held):
        """A current of exactly 0 may be counted in the highest cell below 0."""
        grid = self.shield.grid
        stopped = np.where(self.stops & (x == 0), -grid.width * 1.00001, x)
        choices = [np.where(own, stopped, x) for own in np.ndindex((2,) * self.toy.n)]
        runs = self.shield.invariant[:, held]
        is_kept = np.any([self.is_in(runs, grid.index(one)) for one in choices], axis=0)
        return is_kept & ((grid.lower < x) & (x < grid.upper)).all(axis=1)

    def read(self, x, held):
        """Whether each reading of a state can be SAFE, whether it is a start, and its bands."""
        shares = self.reader.of_counts(self.toy.counts(x))
        is_read = (shares[:, 0] >= 0) & (shares[:, -1] > 0)
        cells = (shares[is_read, : self.toy.n] >> 8) * self.shield.reading_grid.cells >> 16
        line = cells[:, 1 - self.axis] if self.toy.n > 1 else 0
        rule = self.rules.rule_of[line, held, cells[:, self.axis] // self.shield.stride]
        is_start = self.is_in(self.shield.start[:, held], cells)
        bands = (self.rules.substitute[rule[rule > 0]] == KEEP).any(axis=0)
        return is_read.all() and rule.all(), is_start.any(), bands

    def edge_states(self, held, rng):
        """States at the ends of the kept and of the allowed runs, some with a current of 0."""
        grid, shield = self.shield.grid, self.shield
        allowed = shield.allowed[:, held].repeat(2 if self.toy.n > 1 else 1, axis=0)
        runs = np.concatenate([shield.invariant[:, [held]], allowed], axis=1)
        line, which = np.nonzero(runs[..., 0] <= runs[..., 1])
        if not len(line):
            return np.empty((0, self.toy.n))
        some = rng.integers(len(line), size=2 * STARTS)
        along = runs[line[some], which[some], rng.integers(2, size=len(some))]
        along = along + rng.integers(-4, 5, len(some)) * (which[some] > 0)
        cells = np.insert(line[some, None][:, : self.toy.n - 1], self.axis, along, axis=1)
        x = grid.centers(cells) + grid.width * rng.choice([-0.499, 0.499], cells.shape)
        return np.where(self.stops & ((x < 0) | (rng.random(x.shape) < 0.1)), 0, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", TOYS)
def test_a_kept_state_stays_kept(name):
    toy, rng = TOYS[name], np.random.default_rng(0)
    lookup, followed = Lookup(toy, axis=int(name not in ALONG_THE_CURRENT)), 0
    for held in range(lookup.shield.start.shape[1]):
        x = lookup.edge_states(held, rng)
        if not len(x):
            continue
        is_safe, is_start, bands = map(
            np.array, zip(*(lookup.read(one, held) for one in x), strict=True)
        )
        is_kept = lookup.is_kept(x, held)
        assert is_kept[is_start].all() and is_safe[is_kept].all()
        for band in toy.modes:
            if not len(starts := x[is_kept & bands[:, band]][:STARTS]):
                continue
            paths, broken = toy.runs(starts, held if toy.delay else band)
            assert toy.passes_by(paths) <= 0 and broken.max() <= 0
            assert lookup.is_kept(paths[-1], band * toy.delay).all()
            followed += len(starts)
    assert followed > STARTS / 2


def test_the_rules_give_only_allowed_bands_and_always_one():
    """Random runs give far more sets of bands than there may be rules."""
    problem = replace(BUCK, levels=8, band_of=()).problem
    patterns, band_of = patterns_of(problem), np.r_[0, 0, 1:8]
    allowed = np.random.default_rng(0).integers(16, size=(200, 1, 8, 2)) * 4 + [0, 3]
    grid = Grid(problem.lower, problem.upper, (64, 200))
    shield = Shield(grid, grid, 0, {}, True, None, None, allowed, band_of=band_of, stride=4)
    rules = make_rules(patterns, shield)
    along = np.arange(64)[:, None]
    allows = (allowed[..., 0] <= along) & (along <= allowed[..., 1])
    assert len(np.unique(allows.reshape(-1, 8), axis=0)) > len(rules.substitute)
    rule = rules.rule_of[:, 0].repeat(4, axis=1)
    assert ((rule > 0) == allows.any(axis=2)).all()
    other = rules.substitute[rule][..., band_of]
    answers = np.where(other == KEEP, np.arange(len(band_of)), other)
    assert np.take_along_axis(allows, band_of[answers], axis=2)[rule > 0].all()
