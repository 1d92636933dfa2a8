"""What a user's type checker sees of the installed wheel."""

import subprocess
import sys
import zipfile
from pathlib import Path

import lcmpc_explicit as lc

ROOT = Path(__file__).parents[1]
SCRIPT = """import lcmpc_explicit as lc
table = lc.open_table("t.zarr")
reveal_type(table)
reveal_type(lc.verify_table(table).closed_loop["runs"])
lc.build_table(table.design, "t.zarr", cels=64)
lc.open_tabel
"""


def test_mypy_knows_the_public_names(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(next(tmp_path.glob("env/**/site-packages")))
    (tmp_path / "user.py").write_text(
        SCRIPT + "".join(f"reveal_type(lc.{name})\n" for name in lc.__all__)
    )
    words = ["-m", "mypy", "--python-executable", next(tmp_path.glob("env/*/python")), "user.py"]
    found = subprocess.run(
        [sys.executable, *words], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert 'user.py:3: note: Revealed type is "lcmpc_explicit.table.Table"' in found
    assert "user.py:4: note" in found and 'int"\n' in found
    assert 'Unexpected keyword argument "cels"' in found and 'no attribute "open_tabel"' in found
    assert found.count(": error:") == 2 and 'Revealed type is "Any"' not in found
