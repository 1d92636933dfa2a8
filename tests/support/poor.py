"""Seeded problems that build poorly, and a user who takes the remedy that `lcmpc build` prints.

The user shares no code with the search for remedies. They read its words, and edit the file.
"""

import contextlib
import io
import json
import re
from pathlib import Path

import numpy as np

from lcmpc_explicit.cli import main
from tests.support.converters import _log, _toml

VALUE = r'\[[^\]]*\]|"[^"]*"|[-+.\w]*\w'
STEP = (
    rf"set (\w+) = ({VALUE}) in \[(\w+)\]|drop (\w+) from \[(\w+)\]|build with (--\S+) ([\d,]*\d)"
)


def _converter(rng, kind, samples):
    """A sound converter, sized as in an application note, with ``samples`` to a period."""
    Vin, frequency, power = _log(rng, 9, 100), _log(rng, 5e4, 4e5), _log(rng, 5, 200)
    duty = rng.integers(2, 4) / 7
    Vo = Vin * (duty if kind == "buck" else 1 / (1 - duty))
    current = power / (Vo if kind == "buck" else Vin)
    L = (Vin - Vo * (kind == "buck")) * duty / frequency / (current * rng.uniform(0.25, 0.4))
    C = power / Vo**2 / frequency * rng.uniform(30, 60)
    drive, charge = ("s*Vin - v", "i") if kind == "buck" else ("Vin - (1 - s)*v", "(1 - s)*i")
    parameters = {"Vin": Vin, "R": Vo**2 / power, "L": L, "C": C, "RL": 0.02 * power / current**2}
    sections = {
        "parameters": parameters,
        "plant": {"states": ["v", "i"], "inputs": ["s"], "outputs": ["v"]}
        | {"control_set": [[0], [1]], "sample_time": 1 / frequency / samples},
        "plant.derivatives": {"v": f"({charge} - v/R)/C", "i": f"({drive} - RL*i)/L"},
        "constraints": {"lower": [-0.2 * Vo, -2 * current], "upper": [1.5 * Vo, 3.5 * current]},
        "cycle": {"period": samples, "reference": [Vo]},
        "mpc": {"horizon": 5, "Q": [1, "L/C"], "R": [1e-4 * Vo**2]},
    }
    return sections, Vo, current


def _nominal(rng, fault):
    s, Vo, current = _converter(rng, rng.choice(["buck", "boost"]), 7)
    s["table"] = {"cells": [128, 128]}
    if fault == "limit":
        s["constraints"]["upper"][1] = current * rng.uniform(0.8, 1.05)
    elif fault == "period":
        s["cycle"]["period"] = 2
    elif fault == "switching":
        s["cycle"]["max_switching_frequency"] = rng.uniform(0.02, 0.1) / s["plant"]["sample_time"]
    elif fault == "cells":
        s["table"]["cells"] = [int(rng.integers(12, 30))] * 2
    elif fault == "disturbance":
        s["hardware"] = {"disturbance": [Vo * rng.uniform(0.004, 0.01), 0.01 * current]}
    elif fault == "light load":
        s["conduction"] = {"diode": "(1 - s)*i >= 0"}
        s["parameters"]["R"] *= rng.uniform(10, 40)
    return s


def _regulated(rng, fault, timer):
    kind = "boost" if fault == "boost" else "buck"
    s, Vo, current = _converter(rng, kind, 1 if timer else 7)
    Vin, R = s["parameters"]["Vin"], s["parameters"]["R"]
    s["ranges"] = {"Vin": [0.88 * Vin, 1.12 * Vin], "R": [R, R * _log(rng, 3, 30)]}
    s["tolerances"] = {"L": "15%", "C": "15%"}
    s["table"] = {"cells": [8, 8]}
    limits = s["constraints"]
    if fault in ("tight", "boost"):
        limits["lower"][1] = -current * rng.uniform(0.3, 0.6)
        limits["upper"] = [Vo * rng.uniform(1.08, 1.2), current * rng.uniform(1.4, 1.6)]
        if not timer:  # its samples are shorter, so it needs less room
            limits["upper"] = [1.02 * Vo, 1.15 * current]
    elif fault == "small":
        s["parameters"]["C"] /= rng.uniform(8, 14)
    elif fault == "ripple":
        s["cycle"]["max_ripple"] = [Vo * _log(rng, 3e-4, 1.5e-3)]
    elif fault == "rest":
        limits["lower"][0] = 0
    elif fault == "light load":
        s["conduction"] = {"diode": "(1 - s)*i >= 0"}
        s["ranges"]["R"][1] = R * rng.uniform(8, 20)
    if timer:
        low, high = np.array([[*limits["lower"], 0], [*limits["upper"], 1.5 * Vin]])
        s["timer"] = {"levels": 64, "dead_time": 0.005 * s["plant"]["sample_time"]}
        s["sensors"] = {"vout": "v", "current": "i", "supply": "Vin"}
        s["hardware"] = {"delay": 1, "measurement_error": list((high - low) * 1e-3)}
        offset = low - 0.1 * (high - low)
        s["adc"] = {"gain": list(1.2 * (high - low) / 4096), "offset": list(offset), "bits": 12}
        if fault == "adc":
            s["adc"]["offset"][1] = current * rng.uniform(-0.5, 0.5)
        elif fault == "noise":
            s["hardware"]["measurement_error"][1] *= rng.uniform(100, 300)
    return s


_FAULTS = [
    *(("nominal", one) for one in ("limit", "period", "switching", "cells", "disturbance")),
    ("nominal", "light load"),
    *(("timer", one) for one in ("tight", "small", "ripple", "rest", "adc", "noise", "boost")),
    ("on or off", "tight"),
    ("on or off", "light load"),
]


def poor_text(seed):
    """A problem file with one fault."""
    rng = np.random.default_rng(seed)
    form, fault = _FAULTS[seed % len(_FAULTS)]
    sections = (
        _nominal(rng, fault) if form == "nominal" else _regulated(rng, fault, form == "timer")
    )
    lines = [f'name = "{form}: {fault}"']
    for name, keys in sections.items():
        lines += [f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]
    return "\n".join(lines) + "\n"


def take(text, words):
    """The file's text and the flags of `build`, after doing as these words say."""
    flags = []
    for key, value, section, dropped, home, flag, argument in re.findall(STEP, words):
        if flag:
            flags += [flag, argument]
            continue
        head = f"[{section or home}]\n"
        before, _, rest = (text if head in text else f"{text}\n{head}").partition(head)
        own, *later = re.split(r"(?m)^(?=\[)", rest, maxsplit=1)
        line = f"{key} = {value}\n" if key else ""
        own, count = re.subn(rf"(?m)^{key or dropped} =.*\n", line, own)
        text = "".join([before, head, "" if count else line, own, *later])
    return text, flags


def build(text, folder, flags=()):
    """The JSON object of `lcmpc build`, and its words on what is poor."""
    Path(folder, "p.toml").write_text(text, "utf-8")
    words = ["build", f"{folder}/p.toml", "-o", f"{folder}/t.zarr", "--json", "--jobs", "1", *flags]
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        main(words)
    found = json.loads(out.getvalue())
    return found, [found["error"]] if "error" in found else found["warnings"]


def broken_promises(promise, found):
    """What the words promised of a trial, and a build that gave ``found`` does not keep."""
    if "error" in found:
        return (
            []
            if "For every corner" in promise and "too light" not in found["error"]
            else ["refused"]
        )
    regulator, warnings = found["regulator"], " ".join(found["warnings"])
    checks = {
        r"error of (\S+) in a trial": lambda said: (
            f"{abs(found['cycle']['mean_error'][0]):.2g}" == said and "misses" not in warnings
        ),
        r"proved (\S+)%": lambda said: found["certified"]["coverage"] >= float(said) / 100 - 5e-4,
        r"For every corner to conduct": lambda _: "so light" not in warnings,
        r"was SAFE on (\S+%)": lambda said: f"{regulator['coverage']:.1%}" == said,
        r"at every steady state": lambda _: "steady state with its ripple" not in warnings,
        r"mean error of ([-.\de]*\d)": lambda said: f"{regulator['mean_error'][0]:.3g}" == said,
        r"a ripple of ([-.\de]*\d)": lambda said: f"{regulator['ripple'][0]:.3g}" == said,
        r"a ripple of (?!.*still poor)": lambda _: not warnings,
        r"from rest was SAFE": lambda _: regulator["rest"]["safe"],
    }
    made = {pattern: said[0] for pattern in checks if (said := re.findall(pattern, promise))}
    return [p for p, said in made.items() if not checks[p](said)] if made else ["nothing promised"]


def follow(text, folder):
    """Build, take the remedy, and build again. Returns its words, and the promises broken."""
    warnings = build(text, folder)[1]
    if not (remedies := [words for words in warnings if re.search(STEP, words)]):
        return " ".join(warnings), ["no remedy" if warnings else "not poor"]
    text, flags = take(text, remedies[0])
    return remedies[0], broken_promises(remedies[0], build(text, folder, flags)[0])
