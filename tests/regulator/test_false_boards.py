"""False proofs with sensors (Theorem 5) and with a timer (Theorem 9), each rejected by one check.

As in test_false_shields.py, cells are 0.1 wide. So a current that has stopped is counted in the
cell from -0.2 to -0.1.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from lcmpc_explicit.bounds.pulses import PulseEnclosure
from lcmpc_explicit.controllers.regulator.sensing.channels import (
    ONE,
    Scaling,
    estimate_error,
    harmless_rails,
    readable_states,
)
from lcmpc_explicit.controllers.regulator.sensing.reader import Reader
from lcmpc_explicit.controllers.regulator.sensing.scaling import design_scaling
from tests.regulator.test_false_shields import WIDE, Sets
from tests.support.pulsed_families import GAIN, PulsedFamily
from tests.support.toys import FalseClaimError, at_least, refutes, rejects

SHORT = {"steps": 3}  # of a simulated run


def settles(at=0, **options):
    """A toy that is within 0.1 of this value after any sample, from any kept state."""
    return PulsedFamily((f"6*({at} - x) + s/100",), band_of=(0, 0, 0), **options)


@dataclass
class Board(Sets):
    """The estimate is ``slope`` times the reading of ``channel``, plus ``bias``.

    ``accepted`` and ``window`` are the first and last counts that are not OUTSIDE, and that can be
    SAFE. ``changed`` replaces fields of the finished scaling.
    """

    allowed: object = (WIDE,)
    stride: int = 1
    channel: int = 0
    slope: float = 1.0
    bias: float = 0.0
    accepted: tuple = (1, 4094)
    window: tuple = ()
    shift: int = 18
    changed: dict = field(default_factory=dict)

    def scaling(self):
        toy, (first, last) = self.toy, self.accepted
        gain, offset = toy.adc
        unit = (10 - toy.lower) / ONE
        ones = np.ones(len(toy.channels), int)
        times = np.zeros((toy.n + 1, len(ones)), int)
        times[0, self.channel] = round(self.slope * gain / unit * 2 ** (32 - self.shift))
        plus = round((self.slope * (offset + gain * first) + self.bias - toy.lower) / unit)
        ends = np.outer([first, last, *(self.window or self.accepted), self.shift], ones)
        changed = {name: np.array(value) for name, value in self.changed.items()}
        return Scaling(*ends, times, np.array([plus] + [0] * toy.n))._replace(**changed)

    def shield(self):
        parts = {"band_of": self.toy.bands, "stride": self.stride, "scaling": self.scaling()}
        return replace(super().shield(), **parts)

    def estimate(self, counts):
        gain, offset = self.toy.adc
        return self.slope * (offset + gain * counts[..., [self.channel]]) + self.bias

    def answers(self, reading, phase, memory):
        counts, held = reading
        for least, most in (self.accepted, self.window or self.accepted):
            if not least <= counts[self.channel] <= most:
                return []
        block = 0.1 * self.stride
        start = np.floor((self.estimate(counts) + 10) / block + 1e-9) * block - 10
        at_ends = (
            super(Board, self).answers((y, held), phase, memory)
            for y in (start + 0.05, start + block - 0.05)
        )
        return set.intersection(*map(set, at_ends))


def count_of(value):
    return round((value + 20.48) / GAIN)


@pytest.mark.parametrize("options", [{}, {"stops": ("x",)}, {"dead": 0.1, "delay": 1}])
def test_the_proof_that_the_others_spoil_is_true(options):
    assert Board(settles(**options), stride=4).check().valid


# (f1) to (f5).


def test_a_gain_beyond_a_word():
    rejects(Board(settles(), shift=10), "overflow")


def test_a_shifted_count_beyond_a_word():
    rejects(Board(settles(), shift=20), "overflow")


def test_a_sum_near_the_end_of_a_word():
    """The condition's constant and its product would each pass alone."""
    times, plus = Board(settles()).scaling()[-2:]
    changed = {"times": [times[0], [2**30]], "plus": [plus[0], 2**30 - 1]}
    rejects(Board(settles(), changed=changed), "overflow")


def test_a_negative_shift():
    rejects(Board(settles(sensors=("x", "p")), changed={"shift": [18, -1]}), "overflow")


def test_a_window_below_the_accepted_counts():
    proof = Board(settles(-2), accepted=(count_of(-1), 4094), window=(1, 4094))
    refutes(proof, "is refused", "status", start=0, **SHORT)


def test_a_window_above_the_accepted_counts():
    proof = Board(settles(2), accepted=(1, count_of(1)), window=(1, 4094))
    refutes(proof, "is refused", "status", start=0, **SHORT)


@pytest.mark.parametrize("accepted", [(-5, 4094), (1, 4100)])
def test_accepted_counts_that_no_converter_gives(accepted):
    rejects(Board(settles(), accepted=accepted, window=(1, 4094), shift=17), "is refused")


def saturated(sensor, rail, value, stops=()):
    """A proof whose window holds this rail, on which the sensor reads ``value``."""
    low = rail == "low"
    toy = settles(sensors=(sensor,), adc=(GAIN, value - 40.95 * (not low)), stops=stops)
    return Board(toy, slope=-1 if sensor[0] == "-" else 1, accepted=(0, 4094) if low else (1, 4095))


def test_a_start_on_the_lower_rail():
    refutes(saturated("x", "low", -3), "saturated", "constraints", start=-1e4, steps=1)


def test_a_start_on_the_upper_rail():
    refutes(saturated("-x", "high", 3), "saturated", "constraints", start=-1e4, steps=1)


@pytest.mark.parametrize(("sensor", "rail", "value"), [("x", "high", 3), ("-x", "low", -3)])
def test_a_current_that_saturates_on_the_side_without_a_diode(sensor, rail, value):
    proof = saturated(sensor, rail, value, stops=("x",))
    refutes(proof, "saturated", "constraints", start=1e4, steps=1)


@pytest.mark.parametrize(("sensor", "rail", "value"), [("x", "low", 1), ("-x", "high", -1)])
def test_a_stopped_current_beyond_a_rail(sensor, rail, value):
    """A current of 0 is read as 1."""
    rejects(saturated(sensor, rail, value, stops=("x",)), "saturated")


@pytest.mark.parametrize(("sensor", "rail"), [("x", "low"), ("-x", "high")])
def test_a_stopped_current_may_be_read_on_its_rail(sensor, rail):
    assert saturated(sensor, rail, 0, stops=("x",)).check().valid


@pytest.mark.parametrize("sign", [1, -1])
def test_noise_beyond_the_ideal_converter(sign):
    """Without [adc] nothing saturates, so a reading beyond a rail is OUTSIDE.

    The rails are laid out from the ends of p's range, and this sensor is lowest in its middle.
    """
    sensor = f"{sign}*(x - 1.5*(1 - p)*(1 + p))"
    problem = settles(sensors=(sensor,), stops=("x",), adc=None, error=6).problem
    assert Reader(problem, design_scaling(problem)).of_floats([[-7.5 * sign]])[0, 0] < 0
    if harmless_rails(problem).any():
        raise FalseClaimError("the checker takes a reading beyond a rail to be accepted")


def test_a_start_far_above_a_box_that_lies_mostly_below_zero():
    """The estimate errs by under a quarter of the box, but by over half of what a diode leaves."""
    toy = PulsedFamily(("s/100 - x",), band_of=(0, 0, 0), stops=("x",), lower=-30, adc=(0.05, -20))
    sets = {"allowed": ((-20, 10),), "kept": (-12, 3.5), "start": (-5, -3), "cells": 400}
    proof = Board(toy, slope=-0.05, bias=4.5, **sets)
    refutes(proof, "outside the box", "constraints", start=160, steps=1)


def test_a_kept_state_above_its_window():
    proof = Board(settles(4.8), window=(1, count_of(4.5)))
    refutes(proof, "beyond its window", "status", start=3, **SHORT)


def test_a_kept_state_below_its_window():
    proof = Board(settles(-4.8), window=(count_of(-4.5), 4094))
    refutes(proof, "beyond its window", "status", start=-3, **SHORT)


def test_a_kept_state_misread_beyond_its_window():
    proof = Board(settles(4.85, error=0.3), window=(1, count_of(5.05)))
    refutes(proof, "beyond its window", "status", start=3, **SHORT)


def test_a_state_beyond_its_window_with_another_band_in_force():
    toy = replace(settles(delay=1), band_of=(0, 0, 1))
    sets = {"kept": [(-3, 3), (-5, 5)], "start": (-2, 2), "window": (1, count_of(4))}
    rejects(Board(toy, (WIDE, WIDE), **sets), "beyond its window")


def test_a_supply_beyond_its_window():
    proof = Board(settles(sensors=("x", "p")), changed={"most": [4094, count_of(0.5)]})
    rejects(proof, "beyond its window")


def test_a_window_that_ends_between_the_stopped_cell_and_zero():
    proof = Board(settles(stops=("x",)), window=(1, count_of(-0.02)))
    shield = proof.shield()
    H, h = readable_states(proof.toy.enclosure(), shield.scaling, shield.grid)
    at_least((H @ [-0.1] - h).max(), 0, "an excess over the window")


# E: the error of the estimate.


def error_holds(sensor, cuts=None, error=0.01, channel=0, **scaling):
    sensors = ("p",) * channel + (sensor,)
    proof = Board(settles(sensors=sensors, error=error), channel=channel, **scaling)
    true = max(np.abs(proof.estimate(proof.toy.counts([x])) - x).max() for x in (-10, 0, 10))
    at_least(estimate_error(proof.toy.problem, cuts or {}, proof.scaling()), true, "an error")


@pytest.mark.parametrize("bias", [-0.5, 0.5])
def test_an_estimate_with_a_wrong_gain_and_offset(bias):
    error_holds("x", slope=1.05, bias=bias)


def test_a_sensor_that_a_condition_moves():
    error_holds("x + p + 1", {"p": [0.5]})


def test_a_sensor_that_is_curved_in_a_condition():
    error_holds("x + p*p")


def test_a_sensor_that_a_switch_moves():
    error_holds("x + s")


def test_a_sensor_with_a_tolerance():
    error_holds("x*q")


@pytest.mark.parametrize("channel", [0, 1])
def test_an_estimate_that_amplifies_the_noise(channel):
    error_holds("-x/4", error=0.1, channel=channel, slope=-4)


def test_no_mode_for_a_poor_estimate():
    proof = Board(settles(4.8, sensors=("x + p",)), ((-5.2, 5.2),), start=(-3, 3))
    refutes(proof, "has no mode", "status", start=2, **SHORT)


# Theorem 9.


def test_bounds_that_miss_the_dead_time(monkeypatch):
    toy = PulsedFamily(("8*s - 4 - x",), dead=0.2)
    monkeypatch.setattr(PulseEnclosure, "_schedule", replace(toy, dead=0).enclosure()._schedule)
    rejects(Board(toy, (WIDE, None, None)), "bounds miss the plant")


def test_a_band_that_is_not_the_mode_of_its_number():
    toy = PulsedFamily(("42*s - 6*x",), band_of=(2, 1, 0), limit=5.01)
    refutes(Board(toy, (WIDE, None, None)), "leave", "constraints", start=0, steps=1)


def test_a_peak_past_a_constraint_from_the_top_of_a_run():
    toy = PulsedFamily(("8 - 16*s - x",), limit=5.2)
    proof = Board(toy, (None, WIDE, None), start=(-4, 4.8))
    refutes(proof, "or its limits", "between", start=4.75, steps=1)


def test_conduction_that_ends_within_a_pulse():
    toy = PulsedFamily(("16*s - 8 - x",), conduction="s*(x - 2)")
    assert toy.runs([[3.0]], 1)[1].max() > 0
    assert Board(replace(toy, conduction=""), (None, (-8, 8), None), kept=(-7, 7)).check().valid
    rejects(Board(toy, (None, (-8, 8), None), kept=(-7, 7)), "or its limits")


def test_a_run_that_ends_within_a_block():
    proof = Board(settles(4.8), ((-5.2, 5.1),), stride=8)
    refutes(proof, "within a block", "status", start=0, **SHORT)


def test_a_run_that_begins_within_a_block():
    proof = Board(settles(-4.8), ((-5.1, 5.2),), stride=8)
    refutes(proof, "within a block", "status", start=0, **SHORT)


def stopping(rate, top):
    """Band 1 always follows band 0. It keeps only a stopped current, and readings up to ``top``."""
    toy = PulsedFamily((rate,), band_of=(0, 0, 1), stops=("x",), delay=1)
    allowed = [(None, WIDE), (None, (-1, top))]
    return Board(toy, allowed, kept=[(-5, 5), (-0.5, -0.1)], start=[(1, 4), None])


def test_a_stopped_current_that_is_read_above_zero():
    assert stopping("s - 8", top=0.1).check().valid
    refutes(stopping("s - 8", top=0), "has no mode", "status", start=2, **SHORT)


def test_a_current_that_has_only_nearly_stopped():
    proof = stopping("2.9*p - 1 - 20*x + s/100", top=0.1)
    refutes(proof, "leave the kept set", "status", start=2, **SHORT)


def test_a_state_that_no_diode_stops():
    refutes(Board(settles(-7)), "leave the kept set", "status", start=0, **SHORT)


# Each of these is false only in a later channel, position, band, state or cell.


def with_a_second_channel(sensor="p", **changed):
    return Board(settles(sensors=("x", sensor)), changed=changed)


def test_a_second_channel_s_shifted_count_beyond_a_word():
    assert with_a_second_channel().check().valid
    rejects(with_a_second_channel(shift=[18, 20]), "overflow")


def test_a_second_channel_s_gain_beyond_a_word():
    times = [with_a_second_channel().scaling().times[0], [0, 2**31]]
    rejects(with_a_second_channel(times=times, shift=[18, 0]), "overflow")


def test_a_second_channel_s_product_near_the_end_of_a_word():
    times, plus = with_a_second_channel().scaling()[-2:]
    changed = {"times": [times[0], [0, 2**30]], "plus": [plus[0], 2**30 - 1]}
    rejects(with_a_second_channel(**changed), "overflow")


def test_a_second_channel_s_window_below_its_accepted_counts():
    rejects(with_a_second_channel(first=[1, count_of(0)]), "is refused")


def test_a_second_channel_s_window_on_its_rail():
    rejects(with_a_second_channel("3*x", first=[1, 0], least=[1, 0]), "saturated")


@pytest.mark.parametrize(("sensor", "rail"), [("x - s/2", "low"), ("-x + s/2", "high")])
def test_a_stopped_current_that_a_switch_moves_beyond_a_rail(sensor, rail):
    rejects(saturated(sensor, rail, 0, stops=("x",)), "saturated")


@pytest.mark.parametrize(("sensors", "rail"), [(("x", "y + x"), 0), (("-x", "y - x"), 1)])
def test_a_second_channel_that_also_reads_a_state_without_a_diode(sensors, rail):
    is_harmless = harmless_rails(PulsedFamily(("s", "-y"), stops=("x",), sensors=sensors).problem)
    if is_harmless[rail, 1]:
        raise FalseClaimError("the checker takes a channel that reads y never to saturate")
    assert is_harmless[rail, 0]


def test_a_second_state_that_is_not_estimated():
    toy = PulsedFamily(("s/100 - x", "-y"), band_of=(0, 0, 0))
    rejects(Board(toy), "may be of a state outside the box")


def test_a_kept_state_that_a_switch_moves_beyond_its_window():
    proof = Board(settles(4.8, sensors=("x + s/2",)), window=(1, count_of(5.2)))
    refutes(proof, "beyond its window", "status", start=3, **SHORT)


def test_a_second_band_s_run_that_ends_within_a_block_with_that_band_in_force():
    toy = replace(settles(4.8, delay=1), band_of=(0, 0, 1))
    proof = Board(toy, [(WIDE, None), (None, (-5.2, 5.1))], stride=8)
    refutes(proof, "within a block", "status", start=0, held=1, **SHORT)


def test_a_current_that_stops_only_from_the_bottom_of_a_run():
    refutes(stopping("s/100 - 3", top=0.1), "leave the kept set", "status", start=3.9, **SHORT)
