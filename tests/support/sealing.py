"""Change what a stored table says of itself, so that it still opens."""

import json
import shutil
from pathlib import Path

import lcmpc_explicit as lc
from lcmpc_explicit.store.format import digest

TABLES = Path(__file__).parents[2] / "tables"


def resealed(source, path, **changes):
    """A copy of a table, in which each kind that is named has these figures."""
    file = shutil.copytree(source, path) / "zarr.json"
    data = json.loads(file.read_text())
    for kind, figures in changes.items():
        data["attributes"][kind] |= figures
    data["attributes"]["digest"] = digest(data["attributes"])
    file.write_text(json.dumps(data))
    return lc.open_table(path)
