"""What all generated C and Verilog share: templates, sizes, hashing, compiling and self-testing."""
