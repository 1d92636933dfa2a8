"""Problems that are stated in Python, and the settings that a regulator may leave out."""

import json
import pickle
import tomllib

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.regulator.switching.search import _allowed_frequency
from lcmpc_explicit.design import search_refusal
from lcmpc_explicit.problem import example_text


def document(name, *without):
    """An example as a dict, less the sections or the keys with these names."""
    whole = tomllib.loads(example_text(name))
    for table in [whole, whole["cycle"], whole.get("mpc", {})]:
        for key in without:
            table.pop(key, None)
    return whole


@pytest.mark.parametrize("name", ["buck", "diode-buck", "buck-range", "two-mode"])
def test_a_dict_and_a_text_give_the_problem_of_the_file(name):
    problem, given = lc.load_problem(name), document(name)
    made = lc.Problem.from_dict(given)
    assert given == document(name)
    for same in (
        made,
        lc.Problem.from_toml("\ufeff" + example_text(name).replace("\n", "\r\n")),
        lc.Problem.from_dict(json.loads(json.dumps(made.to_dict()))),
        pickle.loads(pickle.dumps(made)),
    ):
        assert same.fingerprint == problem.fingerprint


def test_tuples_and_numpy_stand_for_lists_and_numbers():
    given = document("twist")
    given["parameters"] |= {"Vin": np.int64(48), "RL": np.float64(0.04)}
    given["ranges"] = {np.str_("Vin"): (36, np.array(60)), "Io": np.array([0, 6])}
    given["plant"] |= {"control_set": np.arange(2)[:, None], "states": np.array(["v", "i"])}
    given["constraints"]["between_samples"] = np.True_
    problem = lc.Problem.from_dict(given)
    assert problem.fingerprint == lc.load_problem("twist").fingerprint
    assert problem.with_parameters({"Vin": 40}).parameters["Vin"] == 40
    given["cycle"]["norm"] = np.inf
    assert lc.Problem.from_dict(given).norm == "inf"


@pytest.mark.parametrize(
    ("section", "entry", "message"),
    [
        ("timer", {"dead_time": None}, r"\['timer'\]\['dead_time'\].*leave the key out"),
        ("ranges", {"Vin": {10, 14}}, r"\['ranges'\]\['Vin'\]: expected a number, text"),
        ("ranges", {"Vin": np.array([10, 14j])}, r"\['ranges'\]\['Vin'\]\[0\]"),
        ("parameters", {1: 2}, r"\['parameters'\]: the key 1 is no text"),
        ("parameters", {"L": 10**5000}, r"\['L'\]: a number is too large"),
        ("parameters", {"L": np.nan}, r"\[parameters\] L"),
        ("parameters", {"L": "\ud800"}, "not valid TOML"),
        ("plant", {"sample_time": "200 kHz"}, r"\[plant\] sample_time.*must be a time"),
        ("timer", {"level": 8}, "did you mean 'levels'"),
        ("mpc", {"horizon": 0}, r"\[mpc\] horizon"),
        ("file", {}, "top level: unknown key 'file'"),
    ],
    ids=range(11),
)
def test_a_fault_is_named_by_its_place(section, entry, message):
    given = document("buck")
    given.setdefault(section, {}).update(entry)
    with pytest.raises(lc.InputError, match=message):
        lc.Problem.from_dict(given)


def test_what_is_no_document_is_refused():
    endless = {}
    endless["plant"] = endless
    for read, given, message in (
        (lc.Problem.from_dict, "buck", "from_toml"),
        (lc.Problem.from_dict, {}, "empty"),
        (lc.Problem.from_dict, endless, "nested too deeply"),
        (lc.Problem.from_toml, {}, "expected TOML text"),
    ):
        with pytest.raises(lc.InputError, match=message):
            read(given)


@pytest.mark.parametrize("more", [{}, {"timer": {"levels": 2}}, {"ranges": {}}])
@pytest.mark.parametrize(
    ("key", "message"),
    [("mpc", r"section \[mpc\] is missing"), ("Q", "'Q' is missing"), ("period", "give a period")],
)
def test_only_a_regulator_may_leave_settings_out(key, message, more):
    with pytest.raises(lc.InputError, match=message):
        lc.Problem.from_dict(document("buck-boost", key) | more)


def test_the_defaults_never_serve_one_operating_point():
    problem = lc.Problem.from_dict(document("buck-range", "mpc", "period"))
    nominal = problem.replace(ranges=None, tolerances=None, period=7, Q=[1, 1], R=[0.01])
    with pytest.raises(lc.InputError, match="'horizon' is missing"):
        lc.compute_design(nominal)
    assert search_refusal(lc.compute_design(nominal.replace(horizon=8))) is None


@pytest.mark.parametrize(
    ("without", "frequency", "has_cycle"),
    [
        (["mpc", "period"], 120e3, False),
        (["period", "max_switching_frequency"], 100e3, False),
        (["mpc", "max_switching_frequency"], 100e3, True),
    ],
)
def test_a_regulator_without_a_timer_has_a_frequency(without, frequency, has_cycle):
    design = lc.compute_design(lc.Problem.from_dict(document("buck-range", *without)))
    assert design.problem.horizon == 8 and (design.why_no_cycle is None) == has_cycle
    assert _allowed_frequency(design) == pytest.approx(frequency)
    assert without[0] in search_refusal(design)


def test_a_board_needs_no_cycle():
    problem = lc.load_problem("buck")
    assert lc.estimate_build(problem).cells == ()
    with pytest.raises(lc.NoSolutionError, match=r"leaves out \[cycle\] period and \[mpc\],"):
        lc.ExactMPC(lc.compute_design(problem))
