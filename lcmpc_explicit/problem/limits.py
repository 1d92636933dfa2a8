"""The largest problem that is accepted. docs/problem-file.md states the same figures."""

MAX_FILE_BYTES = 2**20
MAX_EXPRESSION_LENGTH = 2000
MAX_EXPRESSION_DEPTH = 40
MAX_NAME_LENGTH = 200
MAX_PARAMETERS = 1000
MAX_RANGES = 5
MAX_TOLERANCES = 12
MAX_STATES = 12
MAX_INPUTS = 32
MAX_OUTPUTS = 32
MAX_MODES = 125  # Three legs of five levels; a mode and a few markers fit in a signed byte.
MAX_PERIOD = 2000
MAX_HORIZON = 64
MAX_CONSTRAINT_ROWS = 256
MAX_CONDUCTION = 64
MAX_CELLS = 2**24  # Per state: float32 cannot tell finer cells apart.
