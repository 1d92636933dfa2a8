import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_text
from lcmpc_explicit.problem.units import find_units


@pytest.mark.parametrize(
    ("lower", "more", "units"),
    [
        ("[0, 0]", "", ("", "")),
        ('["-5 mV", "-Imax"]', "", ("V", "A")),
        ('["-1m", "-1f"]', "", ("", "")),  # prefixes alone
        ('["0 kohm", "-1 uh"]', "", ("Ω", "H")),
        ('["-Imax*RL", "-2 A/Vs"]', "", ("", "")),
        ("[0, 0]", '[hardware]\nmeasurement_error = ["1 mV", "1 mA"]', ("V", "A")),
        ("[0, 0]", '[hardware]\nmeasurement_error = "1 mV"', ("", "")),
        ('["0 V", "0 V"]', '[hardware]\nmeasurement_error = ["1 mV", "1 mA"]', ("V", "")),
    ],
)
def test_units_are_read_and_never_guessed(tmp_path, lower, more, units):
    text = example_text("buck-boost").replace("lower = [0, 0]", f"lower = {lower}")
    text = text.replace("Is = 2", 'Is = 2\nrated = "9 A"\nImax = "rated"')
    (tmp_path / "p.toml").write_text(text + more)
    assert find_units(lc.load_problem(tmp_path / "p.toml")) == (units, units[:1])
