"""`verify --export` watches the diodes on every route through the C."""

from dataclasses import replace

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.kind import Trials
from lcmpc_explicit.controllers.nominal.routes import check_routes
from tests.support.kinds import compile_export, kind_of


def test_c_that_lets_a_diode_stop_conducting_fails_on_each_route(table_of, tmp_path):
    table = lc.open_table(table_of("buck-boost").path)
    lc.export_table(table, tmp_path)
    kind, trials = kind_of(table, "tree"), Trials(0, 200, 30, 0)
    compiled, library = compile_export(table, "tree", tmp_path)
    kind.examine(library, trials)
    assert library.faults == []
    # The table was proven without this condition, and it is CERTIFIED at lower currents.
    problem = table.problem.replace(conduction={"D": "iL >= 2"})
    compiled.design = replace(table.design, problem=problem)
    check_routes(compiled, kind.generator().routes(compiled), trials)
    failures = library.faults
    routes = ["the float functions", "the integer functions", "the control step"]
    for route, failure in zip(routes, failures, strict=True):
        assert route in failure and "break [conduction] after a CERTIFIED answer" in failure
