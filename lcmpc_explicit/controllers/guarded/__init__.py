"""The kind ``guarded``, which keeps a whole sequence and checks it online."""
