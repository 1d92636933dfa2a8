import copy
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import cont2discrete

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import example_names, example_text, limits, load_problem

MANUAL = Path(__file__).parents[2] / "docs" / "problem-file.md"


def test_buck_boost_equals_its_matrices_sampled_by_scipy():
    problem = load_problem("buck-boost")
    L, C = 100e-6, 22e-6
    for mode, (s1, s2) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)]):
        A = np.array([[0, s2 / C], [-s2 / L, -0.2 / L]])
        b = np.array([[-2 / C], [30 * s1 / L]])
        Ad, bd, *_ = cont2discrete((A, b, np.eye(2), 0), 2.5e-6)
        np.testing.assert_allclose(problem.plant.A[mode], Ad, rtol=1e-13)
        np.testing.assert_allclose(problem.plant.b[0, mode], bd[:, 0], rtol=1e-12)
    assert problem.Q.tolist() == [[1, 0], [0, L / C]]
    assert (problem.period, problem.horizon, problem.cells) == (6, 10, (512, 512))


@pytest.mark.parametrize(
    ("name", "modes", "first"),
    [
        ("two-mode", [0, 0, 1], [0.0763, 0.2475]),
        ("buck-boost", [0, 0, 1, 1, 3, 2], [18.39, 4.6343]),
    ],
)
def test_the_papers_cycles_close(name, modes, first):
    plant = load_problem(name).plant
    M, c = np.eye(2), np.zeros(2)
    for mode in modes:
        M, c = plant.A[mode] @ M, plant.A[mode] @ c + plant.b[0, mode]
    np.testing.assert_allclose(np.linalg.solve(np.eye(2) - M, c), first, atol=5e-5)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_however_it_is_saved(edited, encoding, newline):
    edits = {'"22u"': '"22 µF"  # für “25 °C”'}
    saved = edited("buck-boost", edits, encoding=encoding, newline=newline)
    assert saved.fingerprint == load_problem("buck-boost").fingerprint


def test_however_it_is_typed(edited):
    edits = {
        '"22u"': '"22 \u03bcF"',
        '"2.5u"': '"1/400 kHz"',
        "[18.2]": "18.2",
        '["vC"]': '"vC"',
        "lower = [0, 0]": "lower\xa0= [\u22120.0, 0]",
        " - ": " \u2212 ",
        "[512, 512]": '"2^9"',
    }
    assert edited("buck-boost", edits).fingerprint == load_problem("buck-boost").fingerprint


def test_an_unknown_code_page_is_not_guessed(edited):
    with pytest.raises(InputError, match=r"line 9: .*save it as UTF-8"):
        edited("buck-boost", {'"22u"': '"22µ"'}, encoding="cp850")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("s2*iL", "vC*iL", r"\[plant.derivatives\] vC = .*not affine.*multiplies vC by iL"),
        ('["vC"]', '["vC^2"]', r"outputs\[0\].*not affine"),
        ("RL*iL", "Rl*iL", "did you mean 'RL'"),
        ("horizon", "horizen", r"\[mpc\]: unknown key 'horizen'; did you mean 'horizon'"),
        ("[constraints]", "[constraint]", "did you mean 'constraints'"),
        ("[cycle]", "", r"'period' belongs under \[cycle\]"),
        ("horizon = 10", "", "'horizon' is missing"),
        ("iL = ", "il = ", "did you mean 'iL'"),
        ("[50, 10]", "[50, 10, 3]", "upper: expected 2 numbers .* got 3"),
        ("[50, 10]", "[50, 0]", "'iL' has lower = 0 and upper = 0"),
        ("[50, 10]", "[50, inf]", "infinity"),
        ("[50, 10]", "[50, 10]\nH = [[1, 1]]", "H and h go together"),
        ("[50, 10]", "[50, 10]\nH = [[1, 1]]\nh = -1", "no room"),
        ('[1, "L/C"]', "[[1, 2], [2, 1]]", "Q is not positive definite"),
        ('[1, "L/C"]', "[1, 0]", "Q is not positive definite"),
        ('[1, "L/C"]', "[[1, 0.5], [0, 1]]", "Q is not symmetric"),
        ('[1, "L/C"]', "[[1, 0], [1]]", "differ in length"),
        ("[18.2]", "[18,2]", "decimal comma"),
        ("RL = 0.2", "RL = 0,2", "line 7.*decimal comma"),
        ("RL = 0.2", "RL = .2", "both sides of the decimal point"),
        ("RL = 0.2", "RL = true", "RL: expected real numbers"),
        ("RL = 0.2", 'RL = "2*L"', "'L' is not defined yet"),
        ("RL = 0.2", 'RL = "pi"\npi = 3', "'pi' is not defined yet"),
        ("RL = 0.2", "RL = 0.2\niL = 1", "'iL' is already a parameter"),
        ("RL = 0.2", "RL = -1e9", "overflows within one sample"),
        ('"22u"', "22u", "in quotes"),
        ('"22u"', "“22u”", "curly quotes"),
        ('"22u"', "0", "'L/C'.*division by zero"),
        ('"2.5u"', "0", "sample_time must be above zero"),
        ('"2.5u"', '1\ntime = "discrete"', r"write \[plant.next\]"),
        ("period = 6", "", "give a period"),
        ("period = 6", "period = 2.5", "whole number"),
        ("period = 6", "period = 6\nmodes = [0, 1]", "only one of the two"),
        ("period = 6", "modes = [1, 4]", "from 0 to 3, not 4"),
        ("period = 6", "period = 6\nnorm = true", "norm must be 1 or 2 or 'inf'"),
        ("period = 6", "period = 2001", "from 1 to 2000"),
        ("horizon = 10", "horizon = 65", "from 1 to 64"),
        ("[[0, 0], ", "[" + "[0, 0], " * 123, "126 modes, but the limit is 125"),
        ('"vC", "iL"', ",".join(f'"x{i}"' for i in range(13)), "13 states, but the limit is 12"),
        ("[18.2]", "[" * 5000, "nested too deeply"),
        ("# Xu", "```toml\n#", "Markdown"),
        ("# Xu", "#" * 2**20, "limit of 1 MiB"),
    ],
    ids=lambda item: item[:24],
)
def test_errors_name_the_file_the_place_and_the_cause(edited, old, new, message):
    with pytest.raises(InputError, match=f"edited.toml: .*{message}"):
        edited("buck-boost", {old: new})


def test_what_is_no_problem_file(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "binary").write_bytes(b"PK" + bytes(range(256)))
    for source, message in [
        ("buck-bost", "did you mean 'buck-boost'"),
        (tmp_path, "folder"),
        (tmp_path / "empty", "is empty"),
        (tmp_path / "binary", "not a text file"),
        ("x" * 5000, "cannot read"),
        (None, "expected a path"),
    ]:
        with pytest.raises(InputError, match=message):
            load_problem(source)
    with pytest.raises(InputError, match="did you mean 'cuk'"):
        example_text("Cuk")


def test_a_file_comes_before_an_example_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cuk").write_text(example_text("boost").replace('name = "boost"', ""))
    Path("boost").mkdir()
    assert load_problem("cuk").plant.states == load_problem("boost").plant.states == ("i", "v")
    assert load_problem("cuk").name == "cuk"


def test_outputs_follow_the_mode(edited):
    plant = edited("two-mode", {'outputs = ["x1", "x2"]': 'outputs = ["u*x1 + 3*u", "x2"]'}).plant
    assert plant.C[:, 0].tolist() == [[1, 0], [2, 0]]
    assert plant.d.tolist() == [[3, 0], [6, 0]]


def test_discrete_time_is_taken_as_written(edited):
    edits = {"derivatives": "next", '"2.5u"': '1\ntime = "discrete"', '"22u"': "4"}
    plant = edited("buck-boost", edits).plant
    assert (plant.A[1, 0].tolist(), plant.b[0, 1, 0]) == ([0, 0.25], -0.5)


def test_hardware(edited):
    text = '[hardware]\ndelay = 1\nmeasurement_error = ["20 mV", "10 mA"]\n'
    text += '[adc]\ngain = ["50/4096", "10/4096"]\noffset = 0\nbits = '
    hardware = edited("buck-boost", append=text + "12").hardware
    assert (hardware.delay, hardware.measurement_error.tolist()) == (1, [0.02, 0.01])
    assert (hardware.disturbance.tolist(), hardware.adc.bits.tolist()) == ([0, 0], [12, 12])
    with pytest.raises(InputError, match=r"reads 'iL' from 0 to 4\.99"):
        edited("buck-boost", append=text + "[12, 11]")
    with pytest.raises(InputError, match="from 2 to 24"):
        edited("buck-boost", append=text + "25")
    with pytest.raises(InputError, match="drop the minus"):
        edited("buck-boost", append="[hardware]\ndisturbance = [-1, 1]")


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["two-mode", "boost"])
def test_a_wrong_value_anywhere_is_read_or_refused_cleanly(tmp_path, name):
    document, path = tomllib.loads(example_text(name)), tmp_path / "wrong.toml"
    for node, key in list(places(document)):
        kept = node[key]
        for node[key] in [True, -1, 1e308, 1e-320, "?", [], [[]], {}, [1, [2]], copy.copy(kept)]:
            path.write_text("\n".join(f"{k} = {as_toml(v)}" for k, v in document.items()))
            try:
                json.dumps(load_problem(path).to_dict(), allow_nan=False)
            except InputError as error:
                assert str(error).startswith(str(path))
        node[key] = kept
    assert load_problem(path).fingerprint == load_problem(name).fingerprint


def test_the_manual_runs_and_is_current(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = MANUAL.read_text(encoding="utf-8")
    Path("buck.toml").write_text("".join(re.findall(r"```toml\n(.*?)```", page, re.S)), "utf-8")
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(block, namespace)
    for key in ("from_arrays", "from_model"):
        np.testing.assert_allclose(namespace[key].plant.A, namespace["problem"].plant.A)
        np.testing.assert_allclose(namespace[key].plant.b, namespace["problem"].plant.b)
    assert all(f"`{name}`" in page for name in example_names())
    stated = re.findall(r"[\d,]*\d", page.split("## Limits")[1])
    for name, limit in vars(limits).items():
        assert not name.startswith("MAX") or f"{limit:,}" in stated
