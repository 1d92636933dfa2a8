"""A remedy is tried on exactly the problem that its words give, within a budget."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lcmpc_explicit as lc
from lcmpc_explicit.advice.advisor import Advisor, Trial
from lcmpc_explicit.advice.remedy import Remedy, falls_short, with_limits, with_ranges
from lcmpc_explicit.problem import example_text
from lcmpc_explicit.problem.editing import edited
from tests.support.poor import follow, poor_text, take

ADC = '\n[adc]\ngain = ["9.5/4096", "8.5/4096"]\noffset = [-1.25, -2.25]\nbits = 12\n'
TEXT = example_text("buck-range") + ADC


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("remedies") / "p.toml"

    def read(text):
        path.write_text(text, "utf-8")
        return lc.load_problem(path)

    return read


@settings(max_examples=25)
@given(st.lists(st.sampled_from([0, 0.013, 0.3, 7.77]), min_size=4, max_size=4), st.floats(1, 3))
def test_the_words_and_the_trial_give_the_same_problem(load, moves, load_end):
    problem = load(TEXT)
    lower, upper = problem.lower - moves[:2], problem.upper + moves[2:]
    remedy = with_limits(problem, lower, upper, "") | Remedy({("parameters", "C"): 1e-4})
    remedy |= with_ranges(problem, {"Rload": [load_end, 50]}, "")
    remedy |= Remedy({("cycle", "max_switching_frequency"): None, ("hardware", "delay"): 1})
    tried, taken = edited(problem, remedy.entries), load(take(TEXT, str(remedy))[0])
    assert tried.fingerprint == taken.fingerprint
    assert (taken.lower <= lower).all() and (taken.upper >= upper).all()
    assert not falls_short(taken, taken.lower, taken.upper).any()
    assert taken.Q[1, 1] == pytest.approx(0.47)  # it is written as L/C


def test_settings_that_were_replaced_in_python_are_kept_or_edited(load, lags):
    problem = load(TEXT).with_parameters({"RL": 0.2, "C": 1e-5})
    problem = problem.replace(hardware=lc.Hardware(delay=1, disturbance=[0.1, 0.1]), horizon=3)
    changed = edited(problem, {("hardware", "disturbance"): [0, 0.01], ("parameters", "C"): 1e-4})
    assert (changed.hardware.delay, changed.hardware.adc, changed.horizon) == (1, None, 3)
    assert changed.hardware.disturbance.tolist() == [0, 0.01]
    assert (changed.parameters["RL"], changed.parameters["C"]) == (0.2, 1e-4)
    assert edited(lags(1).problem, {("constraints", "upper"): [3]}).upper.tolist() == [3]


def test_a_search_ends_with_its_budget_and_shows_that_it_runs(load, caplog):
    advisor, tried = Advisor(load(TEXT)), []
    trial = Trial(lambda problem, _: tried.append(problem.period), lambda _: 40e6)
    with caplog.at_level(logging.INFO):
        assert not advisor.first((Remedy({("cycle", "period"): p}) for p in range(1, 9)), trial)
    assert tried == [1, 2, 3] and "budget" in advisor.nothing_found
    assert [
        f"set period = {p} in [cycle]" in line
        for p, line in zip(tried, caplog.messages, strict=True)
    ] == [True] * 3


def test_a_trial_that_is_refused_seeks_no_advice_of_its_own(load):
    free = Trial(lambda *_: True, lambda _: 1)
    nested = Trial(lambda problem, remedy: [Advisor(problem).attempt(remedy, free)], lambda _: 1)
    assert Advisor(load(TEXT)).attempt(Remedy(), nested) == [None]
    assert Advisor(load(TEXT)).attempt(Remedy({("cycle", "period"): 0}), free) is None


def test_bisection_ends_on_the_side_that_works(load):
    trial = Trial(lambda problem, _: problem.parameters["RL"] < 0.0731 or None, lambda _: 1)
    found = Advisor(load(TEXT)).nearest(
        lambda v: Remedy({("parameters", "RL"): v}), 9, 1e-4, 14, trial
    )
    assert np.isclose(found.remedy.entries["parameters", "RL"], 0.073, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5])
def test_a_printed_remedy_gives_what_it_promises(seed, tmp_path):
    words, broken = follow(poor_text(seed), tmp_path)
    assert broken == [], words
