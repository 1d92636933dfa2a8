"""Proofs over cells, and the checker. docs/guarantees.md has the theorems."""
