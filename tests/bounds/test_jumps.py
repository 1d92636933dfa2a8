"""The bounds for conditions that jump within a sample, against a search for the worst jumps."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import enclose
from lcmpc_explicit.problem import example_text, flow_of

FILTER = (Path(__file__).parents[1] / "cases/input-filter.toml").read_text()
SNUBBER = {
    '["v", "i"]': '["v", "i", "w"]',
    "v/Rload)": "v/Rload - (v - w)/0.5)",
    "\n[constraints]": 'w = "(v - w)/(0.5*10n)"\n[constraints]',
    '"-2 A"]': '"-2 A", -1]',
    "[8, 6]": "[8, 6, 8]",
    '"L/C"]': '"L/C", 1]',
}


def load(folder, text, edits=()):
    for old, new in dict(edits).items():
        assert old in text
        text = text.replace(old, new)
    (folder / "p.toml").write_text(text)
    return lc.load_problem(folder / "p.toml")


def worst_paths(problem, mode, rows, x, slices=100):
    """For each corner of the parts, each start and each row, the path that the worst jumps give.

    The sample is cut into slices. Each slice in turn takes the corner of the ranges that raises the
    row most, until none changes. The result has shape (slices + 1, parts, starts, rows, n).
    """
    n, found = len(problem.lower), []
    parts = [
        problem.parameters[k] * np.array([1 - t, 1 + t]) for k, t in problem.tolerances.items()
    ]
    for values in itertools.product(*parts):
        steps = []
        for corner in itertools.product(*problem.ranges.values()):
            given = zip([*problem.ranges, *problem.tolerances], [*corner, *values], strict=True)
            flow = flow_of(problem.with_parameters(dict(given)))
            M = np.vstack([np.column_stack([flow.A[mode], flow.b[0, mode]]), np.zeros(n + 1)])
            steps.append(expm(M * problem.plant.sample_time / slices))
        steps, choice = np.array(steps), np.zeros((slices, len(x), len(rows)), int)
        for _ in range(4):
            weights = [np.broadcast_to(np.pad(rows, [(0, 0), (0, 1)]), (*choice.shape[1:], n + 1))]
            for k in range(slices - 1, 0, -1):
                weights.insert(0, np.einsum("xri,xrij->xrj", weights[0], steps[choice[k]]))
            path = [np.column_stack([x, np.ones(len(x))])[:, None].repeat(len(rows), axis=1)]
            for k in range(slices):
                choice[k] = np.einsum("xri,cij,xrj->cxr", weights[k], steps, path[-1]).argmax(0)
                path.append(np.einsum("xrij,xrj->xri", steps[choice[k]], path[-1]))
        found.append(np.array(path)[..., :n])
    return np.stack(found, axis=1)


def compare(problem, mode, cuts=None):
    """Assert that the bounds hold. Gives their slack, as a share of what the family spreads."""
    enclosure, n = enclose(family_of(problem), cuts), len(problem.lower)
    rows = np.vstack([np.eye(n), -np.eye(n)])
    x = np.array([*itertools.product(*zip(problem.lower, problem.upper, strict=True))])
    x = np.vstack([x, np.random.default_rng(0).uniform(problem.lower, problem.upper, (4, n))])
    paths = worst_paths(problem, mode, rows, x)
    seen = np.einsum("pxri,ri->pxr", paths[-1], rows).max(axis=0)
    slack = enclosure.highest(mode, rows, x) - seen
    assert slack.min() >= 0
    share = np.linspace(0, 1, len(paths)).reshape(-1, 1, 1, 1, 1)
    off_chord = np.abs(paths - (1 - share) * paths[0] - share * paths[-1])
    assert (off_chord <= enclosure.bulge()[mode]).all()
    apart = np.abs(x[:, None] - x) @ enclosure.gain(mode).T
    assert (np.abs(seen[:, None] - seen) <= np.tile(apart, 2) + 1e-9).all()
    return slack.max() / (seen[:, :n] + seen[:, n:]).max()


@pytest.mark.parametrize(
    ("text", "edits", "slack"),
    [
        (example_text("buck-range"), {}, 0.04),
        (example_text("buck-range"), {"2 us": "10 us"}, 0.06),
        (example_text("buck-range"), {"2 us": "40 us"}, 0.4),
        (example_text("buck-range"), SNUBBER, 0.04),
        (example_text("buck-boost-range"), {}, 0.01),
        (FILTER, {}, 0.01),
        (FILTER + '[tolerances]\nLf = "20%"', {}, 0.02),
    ],
    ids=["buck", "slow", "slower", "stiff", "buck-boost", "ringing", "ringing with tolerances"],
)
def test_the_bounds_hold_and_are_tight(tmp_path, text, edits, slack):
    assert compare(load(tmp_path, text, edits), 1) < slack


@settings(max_examples=15, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.floats(-1, 1.2), st.floats(-2, -0.8))
def test_the_bounds_hold_for_random_plants(tmp_path_factory, seed, speed, spread):
    rng = np.random.default_rng(seed)
    fixed = rng.normal(size=(2, 3)) * 10**speed
    fixed[:, :2] = fixed[:, :2] - fixed[:, :2].T - np.diag(rng.random(2) ** 2 * 10**speed)
    terms = [
        "+".join(
            f"({a} + {b}*p + {c}/q)*{x}"
            for a, b, c, x in zip(row, *rng.normal(size=(2, 3)) * 10**spread, "xy1", strict=True)
        )
        for row in fixed
    ]
    text = f"""
        parameters = {{p = 0, q = 1, k = 1}}
        ranges = {{p = [-1, 1], q = [1, 3]}}
        tolerances = {{k = 0.1}}
        constraints = {{lower = [-1, 2], upper = [1, 3]}}
        cycle = {{period = 2, reference = [0]}}
        mpc = {{horizon = 1, Q = [1, 1], R = [1]}}
        [plant]
        states = ["x", "y"]
        inputs = ["s"]
        outputs = ["x"]
        control_set = [[0], [1]]
        sample_time = 1
        derivatives = {{x = "s + {terms[0]}", y = "({terms[1]})/k"}}
    """
    compare(load(tmp_path_factory.mktemp("random"), text), 1, {"q": [0.2, 0.5], "k": [0.5]})


def test_bounds_for_held_conditions_miss_a_jump(tmp_path):
    """The filter rings once in a sample, so a step half-way through finds it at its peak."""
    problem, x, row = load(tmp_path, FILTER), np.array([[0.9, 10, 0]]), np.array([[0, 1, 0]])
    before, after = (
        load(tmp_path, FILTER, {"2 us": "1 us", "Vin = 12": f"Vin = {supply}"}).plant
        for supply in (10, 14)
    )
    reached = after.A[0] @ (before.A[0] @ x[0] + before.b[0, 0]) + after.b[0, 0]
    held, jumping = (enclose(family_of(problem), jumps=jumps) for jumps in (False, True))
    assert held.highest(0, row, x) < 16 < 17.1 < reached[1] <= jumping.highest(0, row, x)
