"""Plant, constraints and weights; the problem file and its expressions."""

from .hardware import Adc, Hardware
from .load import example_names, example_text, load_problem
from .plant import Plant
from .problem import Problem, flow_of

__all__ = [
    "Adc",
    "Hardware",
    "Plant",
    "Problem",
    "example_names",
    "example_text",
    "flow_of",
    "load_problem",
]
