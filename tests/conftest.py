import functools
import os
from pathlib import Path

import filelock
import pytest
from hypothesis import HealthCheck, settings

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_text, load_problem

pytest_plugins = ["tests.support.building", "tests.support.designing"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def no_advice():
    """Most tables here are too coarse on purpose; mending them would take minutes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lcmpc_explicit.controllers.grid.diagnose._ADVICE_WORK", 0)
        patch.setattr("lcmpc_explicit.controllers.block.kind._ADDS_BLOCKS", False)
        patch.setattr("lcmpc_explicit.controllers.block.sequences._STARTS", 300)
        yield


@pytest.fixture(scope="session")
def design_of():
    """The design of a packaged example or of a file in tests/cases, computed once."""

    @functools.cache
    def design(name):
        case = Path(__file__).parent / "cases" / f"{name}.toml"
        return lc.compute_design(lc.load_problem(case if case.exists() else name))

    return design


@pytest.fixture(scope="session")
def table_of(design_of, tmp_path_factory):
    """A small table of such a design, built once. Copy it before changing it."""

    @functools.cache
    def build(name, cells=64):
        path = tmp_path_factory.mktemp("tables") / f"{name}.zarr"
        return lc.build_table(design_of(name), path, cells=cells)

    return build


@pytest.fixture(scope="session")
def regulator_of(design_of, tmp_path_factory):
    """The table of a problem with ranges, built once for all workers. It seeks no remedy."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if os.environ.get("PYTEST_XDIST_WORKER") else folder

    @functools.cache
    def build(name):
        path = folder / f"{name}.zarr"
        with filelock.FileLock(folder / f"{name}.lock"), pytest.MonkeyPatch.context() as patch:
            patch.setattr("lcmpc_explicit.advice.advisor._BUDGET", 0)
            return (
                lc.open_table(path)
                if path.exists()
                else lc.build_table(design_of(name), path, cells=8)
            )

    return build


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every tool, so a skip there is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
    return report


@pytest.fixture
def edited(tmp_path):
    """Load an example after replacing pieces of its text."""

    def load(name, edits=(), *, append="", encoding="utf-8", newline="\n"):
        text = example_text(name)
        for old, new in dict(edits).items():
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "edited.toml"
        path.write_text(text + append, encoding=encoding, newline=newline)
        return load_problem(path)

    return load


@pytest.fixture
def imported(tmp_path):
    """The problem that `import` makes of a netlist's text."""

    def load(text, output, reference, sample_time=2e-6):
        netlist, path = tmp_path / "imported.cir", tmp_path / "imported.toml"
        netlist.write_text(text, "utf-8")
        lc.import_netlist(
            netlist, path, sample_time=sample_time, outputs=output, reference=reference
        )
        return load_problem(path)

    return load
