"""A regulator with a timer whose output is the very current that a diode stops."""

from pathlib import Path

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.pulses.stop import design_stop
from lcmpc_explicit.problem import patterns_of


def test_it_makes_no_demand_of_charge():
    """A pulse whose current has stopped leaves nothing in such an output, however wide it was."""
    problem = lc.load_problem(Path(__file__).parents[1] / "cases" / "led-board.toml")
    stop = design_stop(OperatingPoints(problem), patterns_of(problem))
    assert stop.least_demand == 0 and not stop.demand.any()
