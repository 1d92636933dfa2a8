"""Imports point only up the lists in docs/code.md, and the checkers import no search code."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

from lcmpc_explicit.controllers import KINDS

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "lcmpc_explicit"
FIRST_CELLS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/code.md").read_text("utf-8"), re.MULTILINE)
# Each row of the page's tables is a level. A level may import itself and the levels before it.
LEVELS = {
    place.rstrip("/").removesuffix(".py").replace("/", "."): level
    for level, cell in enumerate(FIRST_CELLS)
    for place in re.findall(r"`(.*?)`", cell)
}
KIND_FOLDERS = {"controllers.nominal", *(".".join(one.split(".")[1:3]) for one in KINDS.values())}

# What a checker may import of the controllers and of the exact solver, however indirectly: the
# other checkers' parts, and the definitions of a proof and of the errors that it covers.
CHECKERS = [
    f"controllers.{kind}.checker" for kind in ("grid", "guarded", "block", "regulator.shield")
]
SHARED_WITH_CHECKERS = {
    *CHECKERS,
    "controllers.check",
    "controllers.nominal.excess",
    "controllers.nominal.margins",
    "controllers.grid.proof",
    "controllers.grid.trap",
    "controllers.block.proof",
    "controllers.regulator.sensing.channels",
    "controllers.regulator.shield.probing",
    "controllers.regulator.shield.proof",
}


def module_of(file):
    return ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


def imported_by(file):
    """The modules that a file imports, in functions too. Ours lose the package's name."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.removeprefix("lcmpc_explicit.")


FILES = {module_of(file): file for file in PACKAGE.rglob("*.py") if file.parent != PACKAGE}
FILES |= {file.stem: file for file in PACKAGE.glob("[!_]*.py")}
IMPORTS = {module: set(imported_by(file)) for module, file in FILES.items()}


def place_of(module):
    """The longest of the listed places that holds this module."""
    return max((place for place in LEVELS if f"{module}.".startswith(f"{place}.")), key=len)


def test_imports_point_up_the_list():
    ours = [(module, name) for module in FILES for name in IMPORTS[module] if name in FILES]
    assert len(ours) > 1000
    assert [pair for pair in ours if LEVELS[place_of(pair[1])] > LEVELS[place_of(pair[0])]] == []


def test_no_files_of_the_regulator_import_each_other_in_a_circle():
    own = {module for module in FILES if module.startswith("controllers.regulator.")}
    order = graphlib.TopologicalSorter({module: IMPORTS[module] & own for module in own})
    assert len(list(order.static_order())) == len(own) > 40


def test_only_geometry_knows_cdd_and_qhull():
    pattern = re.compile(r"cdd|scipy\.spatial")
    assert {place_of(one) for one in FILES if any(map(pattern.match, IMPORTS[one]))} == {"geometry"}


@pytest.mark.parametrize("checker", CHECKERS)
def test_a_checker_imports_no_search_code(checker):
    reached, todo = set(), [checker]
    while todo:
        reached.add(module := todo.pop())
        todo += IMPORTS.get(module, set()) - reached
    searching = {name for name in reached if re.match(r"controllers|exact|kernels|numba", name)}
    assert searching <= SHARED_WITH_CHECKERS


def test_the_drivers_know_no_kind():
    """Only the choice of the cells, which is made by trial of the grid's proof, is an exception."""
    allowed = {
        "build": {"controllers.grid"},
        "verify": {"controllers.nominal"},  # for exact and standard MPC, which no table holds
    }
    drivers = ("store", "codegen", "build", "table", "verify", "export", "report", "cli")
    for module in (one for one in FILES if place_of(one) in drivers):
        used = {place_of(name) for name in IMPORTS[module] if name in FILES} & KIND_FOLDERS
        assert used <= allowed.get(place_of(module), set()), module
        for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
            if isinstance(node, ast.Compare):
                texts = {one.value for one in ast.walk(node) if isinstance(one, ast.Constant)}
                assert not texts & KINDS.keys(), f"{module}, line {node.lineno}"
