"""Finding and judging limit cycles."""
