"""The online solver, its bounds and the standard FCS-MPC baseline."""

from lcmpc_explicit.exact.mpc import ExactMPC, Solution

__all__ = ["ExactMPC", "Solution"]
