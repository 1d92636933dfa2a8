"""Plant, constraints and weights; the problem file and its expressions."""

from lcmpc_explicit.problem.hardware import Adc, Hardware
from lcmpc_explicit.problem.load import example_names, example_text, load_problem
from lcmpc_explicit.problem.plant import Plant
from lcmpc_explicit.problem.problem import Problem, conduction_of, flow_of, sources_of, varies

__all__ = [
    "Adc",
    "Hardware",
    "Plant",
    "Problem",
    "conduction_of",
    "example_names",
    "example_text",
    "flow_of",
    "load_problem",
    "sources_of",
    "varies",
]
