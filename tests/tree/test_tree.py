import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lcmpc_explicit.controllers.grid.proof import decode, encode
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.store.reader import Store


def random_tree(seed, n, nodes):
    rng = np.random.default_rng(seed)
    grid = Grid(np.zeros(n), np.ones(n), tuple(rng.integers(1, 6, n).tolist()))
    children = rng.integers(6 + np.arange(nodes), size=(2, nodes)).T
    axis, threshold = rng.integers(n, size=nodes), rng.integers(max(grid.cells), size=nodes)
    return Tree(grid, 6, rng.integers(6 + nodes, size=2), axis, threshold, children)


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(0, 30))
def test_answers_equal_a_plain_walk(seed, n, nodes):
    tree = random_tree(seed, n, nodes)
    assert tree.is_well_formed()
    for root, answers in zip(tree.roots, tree.answers(), strict=True):
        for index, answer in zip(np.ndindex(tree.grid.cells), answers, strict=True):
            link, steps = root, 0
            while (node := link - 6) >= 0:
                link = tree.children[node, int(index[tree.axis[node]] > tree.threshold[node])]
                steps += 1
            assert link == answer and steps <= tree.depth


@pytest.mark.parametrize(
    ("field", "value"),
    [("children", 6), ("children", -1), ("axis", 2), ("roots", 9), ("threshold", -1)],
)
def test_loops_and_stray_links_are_caught(field, value):
    tree = random_tree(0, 2, 3)
    values = getattr(tree, field).copy()
    values[0] = value
    assert not replace(tree, **{field: values}).is_well_formed()


@given(st.integers(-1, 126), st.booleans())
def test_codes_round_trip(mode, proven):
    found = decode(encode(np.array([mode], np.int8), np.array([proven])))
    assert (found[0][0], found[1][0]) == (mode, proven and mode >= 0)


def test_the_least_budget_is_named_and_then_works(build, resumed, tmp_path):
    options = {"path": tmp_path / "t", "cells": 40, "certify": True}
    with pytest.raises(NoSolutionError, match="the least is") as error:
        build(**options, max_bytes=100)
    least = int(re.search(r"the least is (\d+)", str(error.value))[1])
    table = build(**options, max_bytes=least)
    assert resumed(table) == 3
    assert table.check_proof("tree").valid
    assert Store(table.path).attributes["tree"]["bytes"] == least
    with pytest.raises(NoSolutionError, match=f"the least is {least} "):
        table.controller("tree", max_bytes=least - 1)
    larger = Store(build(**options, max_bytes=least + 400).path).attributes["tree"]
    assert least < larger["bytes"] <= least + 400


def test_an_abandoned_proof_is_not_kept(build, tmp_path):
    with pytest.raises(NoSolutionError):
        build(tmp_path / "t", cells=16, certify=True, max_bytes=100)
    build(tmp_path / "t", cells=16)
    assert not (tmp_path / "t/certified").exists()
