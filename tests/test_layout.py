"""Imports point only up the list of folders in docs/code.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "lcmpc_explicit"
PLACES = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/code.md").read_text("utf-8"), re.MULTILINE)
ORDER = re.findall(r"`(\w+)(?:/|\.py)?`", "".join(PLACES))


def imports():
    """Each import in the package, those in functions too: the file, its layer, and the module."""
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and not layer.startswith("__"):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((file, layer, prefix + alias.name) for alias in node.names)


def test_imports_point_up_the_list():
    ours = [found for found in imports() if found[2].startswith("lcmpc_explicit")]
    assert len(ours) > 300
    for file, layer, name in ours:
        target = f"{name}.".split(".")[1]
        if target not in ("", "__version__"):  # cli uses the public names, and others the version
            assert ORDER.index(target) <= ORDER.index(layer), f"{file} imports {name}"


def test_only_geometry_knows_cdd_and_qhull():
    users = {layer for _, layer, name in imports() if re.match(r"cdd|scipy\.spatial", name)}
    assert users == {"geometry"}


def test_the_checker_shares_no_search_code():
    checker = ("checker", "excess", "proof", "trap")
    checker += ("block_checker", "blocks", "shield_checker", "shield", "terminal_checker")
    assert all((PACKAGE / "certify" / f"{stem}.py").exists() for stem in checker)
    for file, layer, name in imports():
        if layer == "certify" and file.stem in checker:
            assert not re.match(r"numba|lcmpc_explicit\.(exact|kernels|block|regulator)\b", name)
            assert ".certify." not in name or name.split(".")[2] in checker
