"""Remedies for a poor result, and the one search that tries them."""
