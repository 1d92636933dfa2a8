"""The decision tree, its fitting and its size."""
