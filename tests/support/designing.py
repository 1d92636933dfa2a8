"""Fixtures that make problems and their designs."""

import functools

import numpy as np
import pytest
from scipy.linalg import expm

from lcmpc_explicit.design import compute_design
from lcmpc_explicit.problem import Problem, load_problem


@pytest.fixture(scope="session")
def example_design():
    @functools.cache
    def design(name, terminal_set="polytopic"):
        return compute_design(load_problem(name).replace(terminal_set=terminal_set))

    return design


@pytest.fixture(scope="session")
def random_problem():
    """Make stable plants in awkward units, some with a singular A or with two equal modes."""

    def make(seed, n, *, common=False, periodic=False, period=None, **settings):
        rng = np.random.default_rng(seed)
        m, p = int(rng.integers(2, 4)), period or int(rng.integers(1, 6))
        spin = rng.normal(size=(m, n, n)) / 2
        A = expm(spin - spin.transpose(0, 2, 1) - np.diag(rng.uniform(0.05, 0.5, n)))
        if seed % 3 == 0:
            A[0, :, 0] = 0
        if common:
            A[:] = A[0]
        b = rng.uniform(-0.3, 0.3, (p if periodic else 1, m, n))
        C = rng.normal(size=(m, 2, n))
        if seed % 2:
            C[:] = C[0]
        if seed % 5 == 0:
            A[-1], b[:, -1], C[-1] = A[0], b[:, 0], C[0]
        unit = 10 ** rng.uniform(-4, 4, n)
        return Problem(
            A=A * unit[:, None] / unit,
            b=b * unit,
            C=C / unit,
            u=[[0, 0], [0, 1], [1, 1]][:m],
            sample_time=1e-3,
            time="discrete",
            lower=-unit,
            upper=1.5 * unit,
            H=[1 / unit],
            h=[1.0],
            reference=rng.uniform(-0.3, 0.3, (p if periodic else 1, 2)),
            period=p,
            horizon=3,
            Q=np.diag(unit**-2),
            R=[1, 1],
            **settings,
        )

    return make
