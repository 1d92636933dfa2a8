"""The simulated figures, with their words and their pictures."""
