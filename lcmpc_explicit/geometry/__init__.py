"""Polytopes and ellipsoids: the only place that knows cdd and Qhull."""

from lcmpc_explicit.geometry.ellipsoid import Ellipsoid
from lcmpc_explicit.geometry.polytope import Polytope

__all__ = ["Ellipsoid", "Polytope"]
