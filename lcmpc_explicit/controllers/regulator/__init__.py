"""The kind ``regulator``, which holds the output over ranges and tolerances behind a shield."""
