"""A new kind takes one file, and one line in the list of kinds."""

import json

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main
from lcmpc_explicit.controllers import KINDS


def test_a_toy_kind_is_built_stored_simulated_verified_and_exported(
    lags, tmp_path, monkeypatch, capsys
):
    monkeypatch.setitem(KINDS, "pattern", "tests.controllers.pattern:PatternKind")
    design, path, folder = lags(2), str(tmp_path / "t.zarr"), str(tmp_path / "c")
    for _ in range(2):  # the second build must take the toy's arrays for part of a table
        lc.build_table(design, path, cells=24)
    table = lc.open_table(path)
    assert table.summary()["pattern"] == {"length": 2} and "plays" in str(table)

    run = lc.simulate(table, [1.5, -1], phase=0, controller="pattern", steps=60)
    np.testing.assert_array_equal(run.modes, np.tile(design.cycle.modes, 30))
    np.testing.assert_allclose(run.states[-1], design.cycle.states[0], atol=1e-6)
    assert table.controller("pattern").lookup([0, 0], 1) == (run.modes[1], lc.Status.UNCERTIFIED)

    def command(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    quick = "--samples", "300", "--runs", "10"
    verified = command("verify", path, "--controller", "pattern", *quick)
    assert verified["closed_loop"]["runs"] == 10 and verified["coverage"] == 0
    exported = command("export", path, "--controller", "pattern", "-o", folder)
    assert "pattern has no proof" in exported["warnings"][-1]
    assert command("verify", path, "--export", folder, *quick)["controller"] == "pattern"
    assert main(["verify", path, "--export", folder, *quick]) == 0
    assert capsys.readouterr().out.startswith(
        f"PASSED: pattern of {path}, through the C in {folder}"
    )
