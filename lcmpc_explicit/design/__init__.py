"""The limit cycle, its terminal costs and tubes, and the feasible sets."""

from lcmpc_explicit.design.candidates import switching_frequency
from lcmpc_explicit.design.cycle import Cycle
from lcmpc_explicit.design.design import Design, compute_design
from lcmpc_explicit.design.feasible import exact_feasible_set, phase_free_outer_set
from lcmpc_explicit.design.periods import CycleList, list_cycles
from lcmpc_explicit.design.tubes import ellipsoidal_tube, polytopic_tube

__all__ = [
    "Cycle",
    "CycleList",
    "Design",
    "compute_design",
    "ellipsoidal_tube",
    "exact_feasible_set",
    "list_cycles",
    "phase_free_outer_set",
    "polytopic_tube",
    "switching_frequency",
]
