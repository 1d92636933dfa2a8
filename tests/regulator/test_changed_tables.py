"""A regulator that was changed in its table, and sealed again, is not exported with its claim."""

import json
from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE
from tests.support.sealing import resealed
from tests.verify.test_stated_figures import PINNED

# Each names an attribute or one of its parts, and says what becomes of it.
ANY_REGULATOR = {
    "a first condition beyond its range": ("gains", "nominal", lambda old: [4 * ONE] * len(old)),
    "negative numbers of regions": ("gains", "regions", lambda old: [-one for one in old]),
    "cuts without names": ("cuts", None, lambda _: [0.5]),
}
WITH_A_TIMER = {
    "a negative stride": ("stride", None, lambda old: -old),
    "bands in another order": ("band_of", None, lambda old: old[::-1]),
    "a demand shifted out of its word": ("gains", "demand_places", lambda old: [40] * len(old)),
    "a count shifted out of its word": ("scaling", "shift", lambda old: [40] * len(old)),
    "an estimate that is off": ("scaling", "plus", lambda old: [one + ONE // 50 for one in old]),
}
CASES = [("pinned", change) for change in ANY_REGULATOR]
CASES += [("twist", change) for change in ANY_REGULATOR | WITH_A_TIMER]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "change"), CASES)
def test_a_changed_regulator_is_refused(regulator_of, tmp_path, name, change):
    source = PINNED["regulator"] if name == "pinned" else Path(regulator_of(name).path)
    key, part, edit = (ANY_REGULATOR | WITH_A_TIMER)[change]
    old = json.loads((source / "zarr.json").read_text())["attributes"]["regulator"][key]
    new = old | {part: edit(old[part])} if part else edit(old)
    table = resealed(source, tmp_path / "changed.zarr", regulator={key: new})
    with pytest.raises(lc.LcmpcError, match=r"is damaged|the proof is invalid"):
        lc.export_table(table, tmp_path / "c")
