"""The bounds with jumps cover the rounding of a stiff plant's exponential."""

import mpmath
import numpy as np
import pytest

from lcmpc_explicit.bounds.jumps import _bound_reference, _choose_knots


@pytest.mark.parametrize("rate", [1e4, 1e8, 1e9, 1e10, 1e11])
def test_a_slow_motion_beside_a_fast_one(rate):
    flow = np.array([[[[-0.013, 0.1, 0.02], [-0.3 * rate, -rate, 0.1 * rate], [0, 0, 0]]]])
    found = _bound_reference(flow, np.zeros_like(flow), _choose_knots(flow))
    with mpmath.workdps(60):
        true = np.array(mpmath.expm(mpmath.matrix(flow[0, 0].tolist())).tolist(), float)
    assert (np.abs(found.transition[-1] - true) <= found.rest)[0, 0, :2].all()
