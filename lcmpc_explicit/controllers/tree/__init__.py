"""The kind ``tree``: a proven grid, compressed into a decision tree."""
