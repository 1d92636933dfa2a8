"""Opened tables, and the controllers that look a mode up in them."""
