"""What a clock does to the warnings of build and export, and to the verdict of verify."""

import json
import re

import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.codegen.timing import Timing
from tests.export.test_exports import shell
from tests.support.kinds import kind_of

QUICK = {"samples": 300, "runs": 4}


def timing_of(cycles, clock, delay=0, sample_time=2e-6):
    problem = lc.Problem(
        A=[[[0.9]], [[0.9]]],
        b=[[0], [0.1]],
        u=[[0], [1]],
        time="discrete",
        sample_time=sample_time,
        reference=[0.5],
        period=2,
        horizon=2,
        Q=[1],
        R=[0.01],
        lower=[0],
        upper=[1],
        hardware=lc.Hardware(clock=clock, delay=delay),
    )
    return Timing(problem, cycles, "an FPGA")


def test_the_interrupt_counts_towards_the_sample():
    # A sample of 2 us at 170 MHz has 340 cycles, and 70 % of that is 238.
    timings = [timing_of(cycles, 170e6) for cycles in (216, 217, 318, 319)]
    assert [bool(timing.warnings()) for timing in timings] == [False, True, True, True]
    assert [bool(timing.failures()) for timing in timings] == [False, False, False, True]
    assert timings[2].least_clock == 170_000_000
    assert "100% of the sample" in timings[2].warnings()[0]
    assert timing_of(10**6, None).warnings() == []


@pytest.mark.parametrize("cycles", [217, 395, 468, 1234, 70_000])
def test_each_value_that_is_advised_ends_the_warning(cycles):
    (warning,) = timing_of(cycles, 170e6).warnings()
    clock = 1e6 * float(re.search(r"a clock of at least ([\d.]+) MHz", warning)[1])
    period = 1e-6 * float(re.search(r"a sample_time of at least ([\d.]+) us", warning)[1])
    for share, is_warned in ((1, False), (0.98, True)):
        assert bool(timing_of(cycles, share * clock).warnings()) == is_warned
        assert bool(timing_of(cycles, 170e6, sample_time=share * period).warnings()) == is_warned


def test_a_proof_without_a_delay_is_said_to_leave_no_time():
    assert "up to 1 us after the interrupt" in timing_of(148, 170e6).notes()[0]
    assert "up to 170 cycles" in timing_of(148, None).notes()[0]
    assert timing_of(148, 170e6, delay=1).notes() == []


def test_without_a_clock_the_c_states_its_time(table_of, tmp_path):
    table = table_of("buck-boost")
    export = lc.export_table(table, tmp_path, prefix="leg")
    assert export.least_clock == (export.cycles + 22) * 400_000 and export.warnings == []
    stated = f"LEG_CYCLES == {export.cycles} && LEG_LEAST_CLOCK == {export.least_clock}"
    (tmp_path / "user.c").write_text(f'#include "leg.h"\ntypedef char holds[{stated} ? 1 : -1];')
    shell(tmp_path, "cc", "-fsyntax-only", "user.c")
    assert json.loads((tmp_path / "leg.c.json").read_text())["cycles"] == export.cycles
    assert all(f"at most {export.cycles} cycles" in str(one) for one in (export, table))
    assert lc.export_table(table, tmp_path, target="verilog").cycles is None


@pytest.mark.slow
@pytest.mark.parametrize(("share", "fits"), [(0.85, True), (3, False)])
def test_a_slow_step_is_warned_of_and_one_that_cannot_fit_fails(table_of, tmp_path, share, fits):
    plain = table_of("two-mode")
    clock = kind_of(plain, "tree").timing.least_clock / share
    problem = plain.problem.replace(hardware=lc.Hardware(clock=clock))
    table = lc.build_table(lc.compute_design(problem), tmp_path / "t.zarr", cells=64)
    export = lc.export_table(table, tmp_path / "c")
    (warning,) = export.warnings
    assert table.summary()["warnings"] == [warning] and warning in str(table)
    assert "WARNING: The C's step" in (tmp_path / "c/lcmpc.h").read_text()
    assert lc.export_table(table, tmp_path / "v", target="verilog").warnings == []
    for result in (
        lc.verify_table(table, controller="tree", **QUICK),
        lc.verify_export(table, tmp_path / "c", **QUICK),
    ):
        assert result.failures == ([] if fits else [warning])
        assert str(result).count(warning) == 1
    assert lc.verify_table(table, **QUICK).passed == fits
