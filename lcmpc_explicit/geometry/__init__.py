"""Polytopes and ellipsoids: the only place that knows cdd and Qhull."""

from .ellipsoid import Ellipsoid
from .polytope import Polytope

__all__ = ["Ellipsoid", "Polytope"]
