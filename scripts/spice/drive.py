"""Run exported C in closed loop around an ngspice circuit; see docs/spice.md."""

import argparse
import ctypes as c
import ctypes.util
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lcmpc_explicit as lc
from lcmpc_explicit.export.compiler import find_compiler


class Value(c.Structure):
    _fields_ = (("name", c.c_char_p), ("real", c.c_double))


class Point(c.Structure):
    _fields_ = (("count", c.c_int), ("index", c.c_int), ("values", c.POINTER(c.POINTER(Value))))


class Loop:
    """Samples the circuit at each of its sampling instants, and holds the gates in between."""

    def __init__(self, problem, code, probes):
        self.problem, self.code, self.probes = problem, code, probes
        self.phase, self.gates = c.c_uint(0), np.zeros(problem.plant.u.shape[1])
        self.state = (c.c_int32 * 256)()  # room for any lcmpc_state
        self.rows, self.samples, self.statuses, self.log = [], [], [], []

    def on_point(self, point, *_):
        values = (point[0].values[k][0] for k in range(point[0].count))
        found = {value.name.decode().lower(): value.real for value in values}
        x = [found.get(probe, np.nan) for probe in self.probes]
        self.rows.append([found["time"], *x])
        if found["time"] >= (len(self.samples) - 1e-6) * self.problem.plant.sample_time:
            self.sample(x)
        return 0

    def sample(self, x):
        reading, mode = np.array(x, np.float32), c.c_uint8()
        if hasattr(self.code, "lcmpc_control_float"):  # a regulator
            if not self.samples:
                self.code.lcmpc_init(self.state, 0)
            status = self.code.lcmpc_control_float(self.state, reading.ctypes, 0, c.byref(mode))
        else:
            if not self.samples and len(self.problem.plant.b) == 1:
                self.code.lcmpc_start(reading.ctypes, c.byref(self.phase))
            status = self.code.lcmpc_lookup(reading.ctypes, self.phase, c.byref(mode))
        if status not in (lc.Status.OUTSIDE, lc.Status.INVALID):
            self.gates = self.problem.plant.u[mode.value]
        self.phase.value = (self.phase.value + 1) % self.problem.period
        self.samples.append(x)
        self.statuses.append(status)

    def on_source(self, value, _time, name, *_):
        value[0] = self.gates[int(name.lower().removeprefix(b"vgate"))]
        return 0

    def run(self, netlist, steps):
        name, step = ctypes.util.find_library("ngspice"), self.problem.plant.sample_time
        if name is None:
            sys.exit("libngspice is missing; on Debian, install libngspice0")
        spice, tail = c.CDLL(name), (c.c_int, c.c_void_p)
        text = c.CFUNCTYPE(c.c_int, c.c_char_p, *tail)(lambda line, *_: self.log.append(line) or 0)
        point = c.CFUNCTYPE(c.c_int, c.POINTER(Point), c.c_int, *tail)(self.on_point)
        ignore = c.CFUNCTYPE(c.c_int)(lambda: 0)
        source = c.CFUNCTYPE(c.c_int, c.POINTER(c.c_double), c.c_double, c.c_char_p, *tail)
        source = source(self.on_source)
        spice.ngSpice_Init(text, None, ignore, point, ignore, None, None)
        spice.ngSpice_Init_Sync(source, None, None, None, None)
        lines = [line for line in netlist.splitlines() if line.strip().lower() != ".end"]
        # The clock's edges make the simulator stop exactly at each sampling instant.
        edge = step / 1000
        lines += [f"Vlcmpc lcmpc_clock 0 pulse(0 1 0 {edge} {edge} {step / 2} {step})", ".end"]
        spice.ngSpice_Circ((c.c_char_p * (len(lines) + 1))(*map(str.encode, lines), None))
        spice.ngSpice_Command(f"tran {step / 20} {steps * step} 0 {step / 20} uic".encode())
        if len(self.samples) < steps or np.isnan(self.samples).any():
            log = b"\n".join(self.log[-15:]).decode(errors="replace")
            sys.exit(f"{log}\nthe run is incomplete; check the netlist and the --probes")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("export", type=Path, help="a C export with the default prefix")
    parser.add_argument("--netlist", type=Path, default=Path(__file__).with_name("buck-boost.cir"))
    parser.add_argument("--probes", default="out,l1#branch", help="ngspice vectors of the states")
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--plot")
    options = parser.parse_args()
    table = lc.open_table(options.table)
    problem = table.problem
    if problem.hardware.delay or "lcmpc_step" in (options.export / "lcmpc.h").read_text():
        sys.exit("this driver runs neither guarded nor a delay; adapt Loop.sample")
    with tempfile.TemporaryDirectory() as scratch:
        build = [
            *find_compiler(),
            "-std=c99",
            "-O2",
            "-shared",
            "-fPIC",
            options.export / "lcmpc.c",
        ]
        subprocess.run([*build, "-o", f"{scratch}/lcmpc.so"], check=True)
        loop = Loop(problem, c.CDLL(f"{scratch}/lcmpc.so"), options.probes.lower().split(","))
    loop.run(options.netlist.read_text(), options.steps)

    steady = np.array(
        loop.samples[-max(options.steps // 4 // problem.period, 1) * problem.period :]
    )
    figures = {
        "start": loop.samples[0],
        "circuit_mean": steady.mean(axis=0).tolist(),
        "model_mean": table.design.cycle.states.mean(axis=0).tolist(),
        "highest": np.max(loop.rows, axis=0)[1:].tolist(),
        "worst_status": max(loop.statuses, key=lambda status: status % lc.Status.SAFE),
        "means": [part.mean(axis=0).tolist() for part in np.array_split(loop.samples, 8)],
    }
    print(json.dumps(figures))
    if options.plot:
        from matplotlib.figure import Figure

        figure, (time, *states) = Figure(layout="constrained"), np.transpose(loop.rows)
        axes = figure.subplots(len(states), sharex=True, squeeze=False)[:, 0]
        for axis, values, name in zip(axes, states, problem.plant.states, strict=True):
            axis.plot(time * 1e3, values, lw=0.6)
            axis.set_ylabel(name)
        figure.supxlabel("time / ms")
        figure.savefig(options.plot)


main()
