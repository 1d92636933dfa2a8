"""`verify --export` watches the diodes on every route through the C."""

from dataclasses import replace

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.nominal.compiled import CompiledController
from lcmpc_explicit.controllers.nominal.routes import check_routes
from lcmpc_explicit.table import catalog_of


def test_c_that_lets_a_diode_stop_conducting_fails_on_each_route(table_of, tmp_path):
    table = lc.open_table(table_of("buck-boost").path)
    lc.export_table(table, tmp_path)
    tree = catalog_of(table).get("tree")
    compiled = CompiledController(tree, tmp_path, "lcmpc")
    assert check_routes(compiled, tree, 200, 30, 0) == []
    # The table was proven without this condition, and it is CERTIFIED at lower currents.
    tree.design = replace(tree.design, problem=table.problem.replace(conduction={"D": "iL >= 2"}))
    failures = check_routes(compiled, tree, 200, 30, 0)
    routes = ["the float functions", "the integer functions", "the control step"]
    for route, failure in zip(routes, failures, strict=True):
        assert route in failure and "break [conduction] after a CERTIFIED answer" in failure
