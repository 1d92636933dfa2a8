import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_text

BUCK = lc.load_problem("buck-range")


def test_the_corners_follow_from_ohms_law():
    design = lc.compute_design(BUCK)
    corners = design.summary()["corners"]
    assert len(corners) == 4 and design.warnings == [] and "duty s" in str(design)
    for corner in corners:
        supply, current = corner["conditions"]["Vin"], 5 / corner["conditions"]["Rload"]
        assert corner["duty"] == pytest.approx([(5 + 0.1 * current) / supply], rel=1e-3)
        assert corner["state"] == pytest.approx([5, current], rel=1e-2)
        assert corner["cycle"]["switching_frequency"] <= 120e3
        assert abs(corner["cycle"]["mean_error"][0]) < 0.25


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"Vin": (4, 14)}, r"corner Vin = 4 cannot be served: no duty ratio.* 3.846.* s = 1\."),
        ({"Rload": (0.5, 5)}, r"corner Rload = 0.5 .* needs i = 10 .* limit is i <= 6"),
        ({"Vin": (5.25, 14)}, r"corner Vin = 5.25, .*RL \+50 % cannot be served"),
    ],
)
def test_a_corner_that_cannot_be_served_is_named(ranges, message):
    with pytest.raises(lc.NoSolutionError, match=message):
        lc.compute_design(BUCK.replace(ranges=ranges))


def test_a_range_that_changes_nothing_gets_a_warning(tmp_path):
    text = example_text("buck-range").replace("RL = 0.1", "RL = 0.1\nT = 25") + 'T = "10%"'
    (tmp_path / "p.toml").write_text(text)
    assert (
        "Varying T changes neither"
        in lc.compute_design(lc.load_problem(tmp_path / "p.toml")).warnings[0]
    )
