"""Seeded random plants that have a design."""

import numpy as np

import lcmpc_explicit as lc


def random_design(seed, n, **options):
    """Varied in scale, offset, modes and period; some have a source, a singular A or a cut box."""
    rng = np.random.default_rng([seed, n])
    while True:
        m, p = rng.integers(2, 5), int(rng.integers(1, 5))
        A = rng.uniform(0.6, 0.97) * np.eye(n) + rng.normal(size=(m, n, n)) * 0.2 / n
        if rng.random() < 0.15:
            A[0, 0] = 0
        b = rng.normal(size=(p, m, n) if rng.random() < 0.2 else (m, n)) * 0.15
        scale = 10 ** rng.uniform(-2, 2, n)
        shift = scale * rng.uniform(-3, 3, n)
        A = scale[:, None] * A / scale
        row = rng.normal(size=(1, n)) / scale
        cut = {"H": row, "h": row @ shift + 0.7 * np.abs(row) @ scale} if rng.random() < 0.3 else {}
        settings = {
            "horizon": int(rng.integers(1, 6)),
            "lower": shift - scale,
            "upper": shift + scale,
            "terminal_set": "ellipsoidal" if rng.random() < 0.2 else "polytopic",
        }
        problem = lc.Problem(
            A=A,
            b=b * scale + shift - A @ shift,
            u=np.arange(m)[:, None],
            sample_time=1,
            time="discrete",
            reference=shift,
            period=p,
            Q=scale**-2,
            R=[0.01],
            **settings | cut | options,
        )
        try:
            return lc.compute_design(problem)
        except lc.NoSolutionError:
            continue
