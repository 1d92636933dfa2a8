"""SPICE netlists: reading them, deriving their equations, and running them in ngspice."""
