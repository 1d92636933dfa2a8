import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.expression import Scope


def value(text, **names):
    return Scope(names).numbers(text, "here")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[(text, 22e-6) for text in ("22u", "22\u00b5", "22\u03bc", "22 uF", "22uf", "22\xa0µF")],
        *[(text, 1e6) for text in ("1M", "1meg", "1 MEG", "1 MHz", "1 Megohm", "1e3k", "1M\u2126")],
        *[(text, 4e5) for text in ("400k", "400 kHz", "400 khz", "400K")],
        ("1m", 1e-3),
        ("1F", 1),
        ("1f", 1e-15),
        ("5 ms", 5e-3),
        ("1.981m", 1.981e-3),
        ("2e1", 20),
        ("1/400 kHz", 2.5e-6),
        ("\u22122e\u22121", -0.2),
        (" .5 + 5.\n", 5.5),
        ("2^3^2", 512),
        ("-2**2", -4),
        ("2^-1", 0.5),
        ("8/4/2 - 1 - 1", -1),
        ("3² × 2", 18),
        ("sqrt(abs(-16)) + cos(pi)", 3),
    ],
)
def test_numbers_are_read_exactly(text, expected):
    assert value(text) == expected


@pytest.mark.parametrize("name", ["E", "e1", "i", "C", "lambda", "t", "pi", "sin", "m", "inf", "ω"])
def test_a_users_name_means_the_users_value(name):
    assert value(f"2*{name} + 2e1", **{name: 7.0}) == 34


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2m", r"your own m .* write \*m .* 0\.002"),
        ("2 L", r"write 2\*L"),
        ("4k7", "no SI prefix"),
        ("22 MF", "case matters"),
        ("1 mhz", "case matters"),
        ("1,5", "decimal comma"),
        ("1 000", "unexpected '000'"),
        ("2(3)", "unexpected"),
        ("9^9^9", "overflows"),
        ("1e999", "out of range"),
        ("1e-999", "out of range"),
        ("1/0", "undefined"),
        ("(-8)^(1/3)", "undefined"),
        ("log(0)", "undefined"),
        ("nan", "unknown name"),
        ("l", "did you mean 'L'"),
        ("sqr(2)", "did you mean 'sqrt'"),
        ("exp(1)", "your own name"),
        ("t", "only in the reference"),
        ("", "ends where"),
        ("(1", "never closed"),
        ("1)", "has no '\\('"),
        ("L.real", "unexpected '.'"),
        ("(" * 41 + "1" + ")" * 41, "limit of 40"),
        ("-" * 1000 + "1", "limit of 40"),
        ("1+" * 1000 + "1", "limit of 2000"),
        (True, "real numbers"),
        (math.nan, "NaN"),
        (10**400, "too large"),
    ],
    ids=lambda item: str(item)[:16],
)
def test_errors_name_the_place_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^here.*{message}"):
        value(text, L=1.0, m=3.0, exp=2.0)


def test_input_at_the_limits_is_read():
    assert value("1+" * 999 + "1") == 1000
    assert value("(" * 40 + "1" + ")" * 40) == 1


PLANE = Scope({"off": 0.0, "a": 3.0}, states=("x", "y"), times=np.linspace(0, 1, 3))


@pytest.mark.parametrize(
    "text", ["x*y", "x^2", "1/x", "abs(x)", "2^x", "sin(x + t)", "x + 1e-300*x*x", "x*(x - 1)*off"]
)
def test_what_is_not_affine_is_refused_however_slightly(text):
    with pytest.raises(InputError, match="not affine"):
        PLANE.evaluate(text, "here")


@pytest.mark.parametrize("text", ["off*x*y + a*x", "(x - x)*y + 3*x^1", "(1e30 + a*x) - 1e30"])
def test_slopes_are_exact(text):
    assert PLANE.evaluate(text, "here").slope.tolist() == [3, 0, 0]


def combine(children):
    """Grow (text, function of x and y in exact arithmetic) pairs that stay affine."""

    def grow(left, right, k, rule):
        (a, f), (b, g) = left, right
        return [
            (f"{a} + {b}", lambda x, y: f(x, y) + g(x, y)),
            (f"{a} - ({b})", lambda x, y: f(x, y) - g(x, y)),
            (f"{k}*({a})", lambda x, y: k * f(x, y)),
            (f"-({a})/{k}^2", lambda x, y: -f(x, y) / Fraction(k * k)),
        ][rule]

    return st.builds(grow, children, children, st.integers(1, 5), st.integers(0, 3))


LEAVES = [("x", lambda x, y: x), ("y", lambda x, y: y), ("a", lambda x, y: 3)]


@given(st.recursive(st.sampled_from(LEAVES), combine, max_leaves=12))
def test_forms_agree_with_rational_arithmetic(pair):
    text, exact = pair
    form = PLANE.evaluate(text, "here")
    for x, y in [(0, 0), (1, 0), (-2, 5)]:
        assert form.offset + form.slope @ [x, y, 0] == pytest.approx(float(exact(x, y)), abs=1e-9)


PIECES = [*"()+-*/^.,_ 0129eExytaµ−²", "**", "sin(", "sqrt(", "exp(", "1e308", "meg", "pi"]


@settings(max_examples=2000)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_finite_form_or_an_input_error(text):
    try:
        form = PLANE.evaluate(text, "here")
    except InputError as error:
        assert str(error).startswith("here = ")
    else:
        assert np.isfinite(form.offset).all() and np.isfinite(form.slope).all()
