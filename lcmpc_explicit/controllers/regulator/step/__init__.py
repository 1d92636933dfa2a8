"""The step that runs at each sample, as C, Verilog and NumPy."""
