"""The controllers. They look modes up, and know nothing of building."""
