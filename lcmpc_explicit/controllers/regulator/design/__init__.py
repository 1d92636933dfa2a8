"""What both forms derive from the plant: operating points, the estimator and the outer loop."""
