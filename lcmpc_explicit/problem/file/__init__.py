"""The problem file: its sections, its expressions, and proven bounds on its sources."""
