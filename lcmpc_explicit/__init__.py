"""Proven switching tables for limit-cycle FCS-MPC."""
