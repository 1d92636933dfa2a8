"""The limit cycle, its terminal costs and tubes, and the feasible sets."""

from .candidates import switching_frequency
from .cycle import Cycle
from .design import Design, compute_design
from .feasible import exact_feasible_set, phase_free_outer_set
from .periods import CycleList, list_cycles
from .tubes import ellipsoidal_tube, polytopic_tube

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
