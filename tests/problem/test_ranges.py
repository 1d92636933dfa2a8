import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import lcmpc_explicit as lc
from lcmpc_explicit.bounds.affine import Affine, exponential
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.bounds.jumps import enclose
from tests.support.plants import random_design


def test_ranges_from_a_file_and_from_python(edited):
    problem = lc.load_problem("buck-boost-range")
    assert problem.ranges == {"Vs": (24, 36), "Is": (0.5, 3)}
    assert problem.tolerances == {"L": 0.1, "C": 0.2, "RL": 0.5}
    typed = {'"10%"': '"± 10 %"', '"20%"': "0.2", "[24, 36]": '["0.8*Vs", "36 V"]'}
    assert edited("buck-boost-range", typed).fingerprint == problem.fingerprint
    assert lc.Problem.from_dict(problem.to_dict()).fingerprint == problem.fingerprint
    plain = lc.load_problem("buck-boost")
    changed = plain.replace(ranges={"Is": (1, 3)}, tolerances={"L": "5%"}).with_parameters(
        {"Is": 9}
    )
    assert (changed.ranges, changed.tolerances) == ({"Is": (1, 3)}, {"L": 0.05})
    assert "ranges" not in plain.to_dict()


def test_the_fingerprint_tells_how_the_plant_varies(edited):
    problem = edited("buck-range", {"RL = 0.1": 'k = 0\nRL = "0.1 + k*(Vin - 12)"'})
    assert problem.with_parameters({"k": 0.01}).fingerprint != problem.fingerprint
    assert problem.fingerprint != lc.load_problem("buck-range").fingerprint


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Vin = [10, 14.4]", "Vni = [10, 14.4]", r"\[ranges\].*Vni.*Vin"),
        ("[10, 14.4]", "[14.4, 10]", "least value first"),
        ("[10, 14.4]", "12", "the least and the most"),
        ("[10, 14.4]", '["10m", "14m"]', "leaves out its nominal value"),
        ('L = "10%"', "L = 10", r"\[tolerances\] L.*10%"),
        ('L = "10%"', 'L = "150%"', "below 100"),
        ('L = "10%"', 'Vin = "10%"', "range too"),
        ("reference = [5]", 'reference = ["5*sin(2*pi*t/14u)"]', "constant reference"),
        ('"2 us"', '"2 us * Vin/12"', "sample_time depends on Vin"),
        ("upper = [8, 6]", 'upper = [8, "60*RL"]', r"\[constraints\] upper depends on RL"),
        (
            "[ranges]",
            '[hardware]\ndisturbance = ["1e-9/C", 0]\n[ranges]',
            "disturbance depends on C",
        ),
        ("[1.5, 50]", "[0, 50]", "no value at .*Rload = 0"),
        ("- v - RL*i", "- v - RL*i + (Vin - 12)*v*i", "not over the ranges"),
    ],
)
def test_bad_ranges_are_explained(edited, old, new, message):
    with pytest.raises(lc.InputError, match=message):
        lc.compute_design(edited("buck-range", {old: new}))


def test_arrays_have_no_parameters():
    with pytest.raises(lc.InputError, match="made from arrays"):
        random_design(3, 1, ranges={"Vin": (1, 2)})


LOADS = [
    "v/Rload",
    "v/(Rload + 3*RL)",
    "v*Rload^-1.5",
    "v*exp(-Rload/9) + sqrt(Vin)/9 + log(Rload)/9",
    "v*abs(RL - 0.11) + sin(Vin)*cos(Rload/9) + tan(RL) + asin(RL) + tanh(Vin - 12)",
    "v*Rload/(Rload + RL)^2 + 2^RL + atan(Vin) + acos(RL) + log10(Vin)",
]


@pytest.mark.slow
@pytest.mark.parametrize("time", ["2 us", "40 us"])
@pytest.mark.parametrize("load", LOADS)
def test_every_plant_lies_in_the_enclosure(edited, load, time):
    problem = edited("buck-range", {"v/Rload": f"({load})", "2 us": time})
    family, rng = family_of(problem), np.random.default_rng(0)
    enclosure, rows = enclose(family, jumps=False), np.vstack([np.eye(2), -np.eye(2)])
    x, shares = rng.uniform(problem.lower, problem.upper, (20, 2)), rng.random((60, 5))
    shares[:32] = np.indices((2,) * 5).reshape(5, -1).T
    points, seen = family.lower + shares * (family.upper - family.lower), []
    for k, point in enumerate(points):
        values = dict(zip(family.names, point * [1, 1, 47e-6, 47e-6, 0.1], strict=True))
        plant = problem.with_parameters(values).plant
        np.testing.assert_allclose(family.plants(points[[k]]).A[0], plant.A, rtol=1e-9, atol=1e-13)
        seen.append((x @ plant.A[1].T + plant.b[0, 1]) @ rows.T)
    slack = enclosure.highest(1, rows, x) - np.max(seen, axis=0)
    assert slack.min() >= 0
    assert (enclose(family).highest(1, rows, x) >= np.max(seen, axis=0)).all()
    assert load != "v/Rload" or slack.max() < 0.1 * np.ptp(seen, axis=0).max()


def test_the_corners_alone_would_not_do(edited):
    problem = edited("buck-range", {"s*Vin": "s*(12 - (Vin - 12.2)^2)"})
    family, x = family_of(problem), np.zeros((1, 2))
    corners = family.plants(np.concatenate(family.with_parts(family.corners()))).b[:, 1, 1].max()
    inside = problem.with_parameters({"Vin": 12.2}).plant.b[0, 1, 1]
    assert corners < inside <= enclose(family, {}).highest(1, np.eye(2), x)[0, 1]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(-2, 1.5))
def test_the_exponential_encloses_scipy(seed, n, size):
    rng = np.random.default_rng(seed)
    centre = (rng.normal(size=(1, n, n)) - 2 * np.eye(n)) * 10**size
    slopes = rng.normal(size=(2, 1, n, n)) * 10**size / 20
    found = exponential(Affine(centre, slopes, np.zeros_like(centre)))
    for e in rng.uniform(-1, 1, (10, 2)).round(1):
        exact = expm(centre[0] + np.tensordot(e, slopes, 1)[0])
        assert (np.abs(exact - found.centre - np.tensordot(e, found.slopes, 1)) <= found.rest).all()
