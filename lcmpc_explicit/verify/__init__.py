"""Closed-loop simulation, and comparison with exact MPC."""
