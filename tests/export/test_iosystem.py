import control
import numpy as np
import pytest

import lcmpc_explicit as lc


@pytest.mark.parametrize("kind", ["certified", "guarded"])
def test_it_switches_as_the_simulation_does(table_of, kind):
    table = table_of("two-mode")
    run = lc.simulate(table, [-8, 7], phase=0, controller=kind, steps=30)
    system = lc.io_system(table, controller=kind)
    response = control.input_output_response(system, run.time[:-1], run.states[:-1].T)
    np.testing.assert_array_equal(response.outputs, [run.modes + 1, run.modes, run.status])
