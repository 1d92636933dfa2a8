import control
import numpy as np
import pytest

import lcmpc_explicit as lc
from tests.support.plants import random_design


@pytest.mark.parametrize("kind", ["certified", "guarded"])
def test_it_switches_as_the_simulation_does(table_of, kind):
    table = table_of("two-mode")
    run = lc.simulate(table, [-8, 7], phase=0, controller=kind, steps=30)
    system = lc.io_system(table, controller=kind)
    response = control.input_output_response(system, run.time[:-1], run.states[:-1].T)
    np.testing.assert_array_equal(response.outputs, [run.modes + 1, run.modes, run.status])


@pytest.mark.parametrize(("kind", "delay"), [("certified", 0), ("guarded", 0), ("tree", 1)])
def test_it_closes_a_loop_on_buck_boost(table_of, tmp_path, kind, delay):
    table = table_of("buck-boost")
    if delay:
        design = lc.compute_design(table.problem.replace(hardware=lc.Hardware(delay=1)))
        table = lc.build_table(design, tmp_path / "t", cells=64)
    model, run = table.problem.plant, lc.simulate(table, [6, 2], controller=kind, steps=300)

    def update(time, x, switches, parameters):
        (mode,) = np.flatnonzero((model.u == switches).all(axis=1))
        return model.A[mode] @ x + model.b[0, mode]

    signals = {"inputs": list(model.inputs), "outputs": list(model.states)}
    plant = control.nlsys(update, None, states=2, dt=model.sample_time, **signals)
    system = lc.io_system(table, controller=kind)
    loop = control.interconnect([plant, system], inputs=[], outputs=["vC", "iL", "mode", "status"])
    start = [6, 2, run.phases[0], *[0] * (system.nstates - 1)]
    found = control.input_output_response(loop, run.time[:-1], 0, start).outputs
    np.testing.assert_allclose(found[:2].T, run.states[:-1], rtol=1e-12)
    np.testing.assert_array_equal(found[2:], [run.modes, run.status])
    assert system.output(0, np.zeros(system.nstates), [60, 0]).tolist() == [0, 0, -1, 2]


def test_names_that_clash_with_our_own(tmp_path):
    design = random_design(3, 3, states=["mode", "mode_", "time"])
    data = design.to_dict()
    data["problem"]["plant"]["inputs"][0] = "status"
    table = lc.build_table(lc.Design.from_dict(data), tmp_path / "t", cells=4, certify=False)
    lc.export_table(table, tmp_path, target="csv", controller="nearest")
    lc.simulate(table, design.cycle.states[0], controller="exact", steps=2).to_csv(
        tmp_path / "r.csv"
    )
    assert (
        (tmp_path / "lcmpc.csv")
        .read_text()
        .startswith("phase,mode__,mode_,time,mode,status,status_")
    )
    assert (
        (tmp_path / "r.csv")
        .read_text()
        .startswith("time,phase,mode,status,mode__,mode_,time_,status_")
    )
    assert lc.io_system(table, controller="nearest").output_labels[0] == "status_"
