import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import lcmpc_explicit as lc
from lcmpc_explicit.errors import TableError
from lcmpc_explicit.store.format import ENTRIES, axis_names
from lcmpc_explicit.store.reader import Store

TABLES = Path(__file__).parents[2] / "tables"
PINNED = TABLES / "format-2.zarr"
FILES = sorted(str(file.relative_to(PINNED)) for file in PINNED.rglob("*") if file.is_file())


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(PINNED, tmp_path / "copy.zarr")


def edit(file, change):
    data = json.loads(file.read_text())
    change(data)
    file.write_text(json.dumps(data))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_still_reads(version):
    Store(TABLES / f"format-{version}.zarr").audit()
    table = lc.open_table(TABLES / f"format-{version}.zarr")
    assert table.summary()["format_version"] == version
    assert (table.check_proof().excess is None) == (version == 1)
    assert (table.problem.name, table.cells) == ("two-mode", (24, 24))
    assert table.design.cycle.modes.tolist() == [0, 0, 1]
    phase, *index = np.indices(table.cost.shape).reshape(3, -1)
    x = -10 + (np.transpose(index) + 0.5) * (20 / 24)
    exact = lc.ExactMPC(table.design, method="exhaustive").solve(x, phase)
    np.testing.assert_allclose(table.cost.ravel(), exact.cost, rtol=1e-9)
    np.testing.assert_array_equal(table.modes.reshape(-1, 4), exact.modes)
    for kind in ("certified", "tree"):
        assert table.check_proof(kind).valid
        mode, status = table.controller(kind).lookup(table.design.cycle.states, np.arange(3))
        assert mode.tolist() == [0, 0, 1]
        assert (status == lc.Status.CERTIFIED).all()


def test_format_1_keeps_its_fingerprint_and_its_claim():
    table = lc.open_table(TABLES / "format-1.zarr")
    assert table.problem.fingerprint.startswith("1907548c25fc869a")
    assert table.design.cycle.continuous_ripple is None
    result = lc.verify_table(table, samples=300, runs=10)
    assert result.passed and "nothing is claimed between samples" in str(result)


def test_a_format_1_proof_of_rail_readings_is_withdrawn(tmp_path):
    table = lc.open_table(TABLES / "format-1-rails.zarr")
    assert np.isfinite(table.cost).any()
    for kind in ("certified", "tree"):
        assert "rail" in table.check_proof(kind).message
        assert table.controller(kind).lookup([2, 12], 0)[1] is lc.Status.UNCERTIFIED
        assert table.summary()[kind]["coverage"] == 0
    assert "build the table again" in table.warnings[0]
    with pytest.raises(lc.NoSolutionError, match="rail"):
        lc.export_table(table, tmp_path)


def test_new_tables_have_the_pinned_layout(table_of):
    def layout(path):
        group = zarr.open_group(path, mode="r")
        arrays = {name: group[name] for name in group.attrs["checksums"]}
        keys = {key: set(group.attrs[key]) for key in ("problem", "design", "certified", "tree")}
        types = {name: (one.dtype, one.metadata.dimension_names) for name, one in arrays.items()}
        return set(group.attrs), keys, types

    assert layout(table_of("two-mode").path) == layout(PINNED)


def test_plain_zarr_and_xarray(table_of):
    table = table_of("two-mode")
    np.testing.assert_array_equal(zarr.open_group(table.path, mode="r")["modes"], table.modes)
    data = xarray.open_datatree(table.path, engine="zarr", consolidated=False)
    assert data["modes"].dims == ("phase", "x1", "x2", "step")
    assert data["modes"].dtype == np.int8
    assert data["certified/rank"].dims == ("phase", "x1", "x2")
    np.testing.assert_allclose(data["x1"], np.arange(-10, 10, 20 / 64) + 10 / 64)
    np.testing.assert_array_equal(data["cost"], table.cost)


@pytest.mark.parametrize("cells", [1, 2, 64])
def test_only_strict_json_and_numbers_are_stored(table_of, cells):
    for file in Path(table_of("two-mode", cells).path).rglob("*"):
        if file.name == "zarr.json":
            data = json.loads(file.read_text(), parse_constant=pytest.fail)
            assert data.get("data_type", "int8") in ("int8", "int32", "int64", "float64")
            assert {codec["name"] for codec in data.get("codecs", [])} <= {"bytes", "zstd"}
        elif file.is_file():
            assert file.read_bytes().startswith(b"\x28\xb5\x2f\xfd")  # a Zstandard frame


@settings(max_examples=60)
@given(
    name=st.sampled_from(FILES),
    how=st.sampled_from(["remove", "cut", "flip"]),
    at=st.floats(0, 0.999),
)
def test_damage_is_refused_or_harmless(tmp_path_factory, name, how, at):
    path = shutil.copytree(PINNED, tmp_path_factory.mktemp("damaged") / "copy.zarr")
    data = bytearray((path / name).read_bytes())
    position = int(at * len(data))
    data[position] ^= 1
    (path / name).write_bytes(data[:position] if how == "cut" else data)
    if how == "remove":
        (path / name).unlink()
    try:
        store = Store(path)
        arrays = {key: store.read(key) for key in store.attributes["checksums"]}
    except TableError as error:
        assert "copy.zarr" in str(error)
    else:
        good = Store(PINNED)
        assert store.attributes == good.attributes
        np.testing.assert_equal(arrays, {key: good.read(key) for key in arrays})


def test_missing_chunk_is_refused_on_opening(copy):
    (copy / "certified/rank/c/1/0/0").unlink()
    with pytest.raises(TableError, match="a chunk of certified/rank is missing"):
        lc.open_table(copy)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("certified/mode", "certified"), ("tree/nodes", "tree"), ("modes", "nearest")],
)
def test_edited_array_gives_no_answers(copy, name, kind):
    array = zarr.open_group(copy, mode="r+")[name]
    array[0] = array[0] ^ 1
    with pytest.raises(TableError, match=f"chunk 0 of {name}"):
        lc.open_table(copy).controller(kind).lookup([0.0, 0.0], 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "newer format version 4"),
        ({"format_version": "1"}, "description was changed"),
        ({"format": "other"}, "not a table"),
        ({"complete": False}, "incomplete"),
        ({"cells": [12, 48]}, "description was changed"),
        ({"certified": {"core": 1e9}}, "description was changed"),
        ({"checksums": None}, "description was changed"),
    ],
)
def test_edited_attributes(copy, change, message):
    edit(copy / "zarr.json", lambda data: data["attributes"].update(change))
    with pytest.raises(TableError, match=f"copy.zarr.*{message}"):
        lc.open_table(copy)


@pytest.mark.parametrize("chunks", [[2, 24, 24], [3, 24, 24], [1, 12, 48]])
def test_edited_chunk_shape(copy, chunks):
    grid = {"name": "regular", "configuration": {"chunk_shape": chunks}}
    edit(copy / "cost/zarr.json", lambda data: data.update(chunk_grid=grid))
    with pytest.raises(TableError, match="damaged"):
        _ = lc.open_table(copy).cost


def test_newer_table_is_not_built_over(build, copy):
    edit(copy / "zarr.json", lambda data: data["attributes"].update(format_version=4))
    with pytest.raises(TableError, match="newer format"):
        build(copy, cells=8)


def test_open_table_notices_a_new_build(build, copy):
    table = lc.open_table(copy)
    build(copy, cells=8)
    with pytest.raises(TableError, match="built again"):
        _ = table.cost


@given(
    st.lists(st.sampled_from([*ENTRIES, "Cost", "v", "V", "v_", "../v"]) | st.text(), max_size=6)
)
def test_axis_names_are_distinct_file_names(states):
    names = [name.casefold() for name in axis_names(tuple(states))]
    assert len(set(names) - set(ENTRIES)) == len(states)
    assert all(name and not set(name) & set("/\\.-") for name in names)
