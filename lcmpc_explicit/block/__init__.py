"""Finding a block controller: its sequences, its proof, and its tree."""
