"""What the proofs rest on: the family of plants, bounds on one sample of it, and the domains."""
