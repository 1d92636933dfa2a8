"""A time or a frequency with a unit of another dimension."""

from pathlib import Path

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.cli import main
from lcmpc_explicit.problem import example_text

PARAMETERS = '[parameters]\nfs = "10 kHz"\nrate = "2*fs"\nTs = "1/fs"\nN = 4\nCx = "10 uF"'


def with_sample_time(edited, text):
    return edited("inverter", {'"100u"': f'"{text}"', "[parameters]": PARAMETERS})


@pytest.mark.parametrize(
    "text",
    [
        *("1/10kHz", "100 us", "100 uS", "100u", "Ts", "2/rate", "N/(4*fs)", "fs^-1", "1/10k"),
        *("10 ohm*Cx", "10*Cx", "sqrt(1 mH*Cx)", "1 mH/10", "50 us + 50u", "fs*fs^(0 - 2)"),
    ],
)
def test_times(edited, text):
    assert with_sample_time(edited, text).plant.sample_time == pytest.approx(1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("200 kHz", 'a frequency; write "1/200 kHz" for its period'),
        ("fs", "a frequency .with fs = '10 kHz'.; write \"1/fs\""),
        ("rate/N", r'write "1/\(rate/N\)"'),
        ("1/Ts", "a frequency"),
        ("100 uF", 'a capacitance; give it as in "5 us"'),
        ("5 us + 2 V", "something else"),
    ],
)
def test_what_is_no_time(edited, text, message):
    with pytest.raises(lc.InputError, match=rf"\[plant\] sample_time = .*be a time.*{message}"):
        with_sample_time(edited, text)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('[timer]\nlevels = 8\ndead_time = "50 nF"', r"\[timer\] dead_time.*must be a time"),
        ('[timer]\nlevels = 8\nmin_pulse = "2 MHz"', r"\[timer\] min_pulse.*must be a time"),
        ('[hardware]\nclock = "6 ns"', r'\[hardware\] clock.*write "1/6 ns" for its frequency'),
        ('[hardware]\nclock = "170 mH"', "must be a frequency.*an inductance"),
    ],
)
def test_the_other_keys(edited, lines, message):
    with pytest.raises(lc.InputError, match=message):
        edited("buck-boost", append=f"\n{lines}")


def test_a_switching_frequency(edited):
    with pytest.raises(lc.InputError, match=r"max_switching_frequency.*must be a frequency"):
        edited("buck-boost", {"[cycle]": '[cycle]\nmax_switching_frequency = "5 us"'})


def test_a_stored_problem_keeps_its_labels():
    data = lc.load_problem("inverter").to_dict()
    data["file"]["text"] = example_text("inverter").replace('"100u"', '"100 uF"')
    assert lc.Problem.from_dict(data).with_parameters({"Ro": 9}).plant.sample_time == 1e-4


@pytest.mark.parametrize(
    ("line", "place"),
    [
        ("import x.cir --output v(a) --reference 5 --sample-time 200kHz", "--sample-time"),
        ("simulate buck-boost --state 5,0 --step Is=1@1kHz", "the time of --step"),
    ],
)
def test_flags(line, place, capsys):
    assert main(line.split()) == 2
    error = capsys.readouterr().err
    assert place in error and "must be a time" in error


@pytest.mark.parametrize("text", ["200k", "5"])
def test_a_switching_period_without_its_unit(tmp_path, text):
    board = (Path(__file__).parents[1] / "cases/late-start.toml").read_text()
    (tmp_path / "p.toml").write_text(board.replace('"10u"', f'"{text}"'))
    with pytest.raises(lc.InputError, match=r"sample_time.*far too long.*1/200 kHz"):
        lc.load_problem(tmp_path / "p.toml")
