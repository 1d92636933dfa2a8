"""Proven switching tables for limit-cycle finite-control-set MPC.

The names in ``__all__`` are the public interface; the subpackages are private. Each name is
imported on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "errors": ("InputError", "LcmpcError", "NoSolutionError", "TableError"),
    "problem": ("Adc", "Hardware", "Plant", "Problem", "load_problem"),
    "cycle.cycle": ("Cycle",),
    "cycle.periods": ("list_cycles",),
    "design": ("Design", "compute_design", "exact_feasible_set"),
    "geometry": ("Ellipsoid", "Polytope"),
    "exact": ("ExactMPC", "Solution"),
    "certify.checker": ("ProofCheck",),
    "control.batch": ("Status",),
    "control.controller": ("Controller",),
    "table": ("Table", "build_table", "estimate_build", "open_table"),
    "export.iosystem": ("io_system",),
    "verify.scenario": ("Scenario",),
    "verify.run": ("Run", "simulate"),
    "verify.verdict": ("Verification",),
    "verify.verification": ("verify_table",),
    "verify.comparison": ("Comparison", "compare_controllers"),
    "export": ("Export", "export_table", "verify_export"),
    "report": (
        "plot_design",
        "plot_differences",
        "plot_proven",
        "plot_run",
        "plot_spectrum",
        "plot_switching",
        "write_report",
    ),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
