import functools
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import lcmpc_explicit as lc

pytest_plugins = ["tests.building", "tests.designing"]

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
    """Most tables here are too coarse on purpose; looking for better cells would take minutes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lcmpc_explicit.build.steps._ADVICE_SECONDS", -1)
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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every tool, so a skip there is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
    return report
