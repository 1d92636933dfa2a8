"""The resistance, the drop and the threshold of a switch, a transistor or a diode, from its model.

Where a model leaves a value out, SPICE's default is used.
"""

import math
from functools import partial
from typing import NamedTuple

from lcmpc_explicit.circuit.keys import IDEAL_DIODE, VDMOS_DEFAULTS
from lcmpc_explicit.circuit.parts import Netlist, Part

FORCED_GAIN = 10  # a bipolar transistor's base gets this much less current than its collector
_THERMAL_VOLTAGE = 0.025865  # at SPICE's 27 degrees Celsius
_BASE_VOLTAGE = 0.6  # at which a bipolar transistor turns on
_USUAL_GATE_VOLTAGE = 10.0
_OXIDE_PERMITTIVITY = 3.9 * 8.854214871e-12  # in F/m
_LEAKAGE = 1e-3  # of a diode's working current: below this it counts as blocking
_HIGH_CURRENT = 100  # amperes, at which a junction's slope resistance is small
_OPEN_OHMS = 1e12  # of a switch whose model gives none


class Threshold(NamedTuple):
    """A switch closes when ``sign`` times its control voltage passes ``level + hysteresis``."""

    sign: int
    level: float
    hysteresis: float = 0.0


def is_p_type(part: Part) -> bool:
    """Whether a transistor turns on with a negative gate or base."""
    return bool(part.model and (part.model.kind in ("pmos", "pnp") or "pchan" in part.model.flags))


def threshold(netlist: Netlist, part: Part) -> Threshold:
    """The control voltage at which a switch or a transistor turns on."""
    setting = partial(netlist.setting, part)
    sign = -1 if is_p_type(part) else 1
    if part.kind == "Q":
        return Threshold(sign, _BASE_VOLTAGE)
    if part.kind == "M":
        return Threshold(sign, abs(setting("vto", 0)) if sign < 0 else setting("vto", 0))
    assert part.model
    level = setting("vt", 0)
    given = part.model.values.keys()
    if given & {"von", "voff"} or (part.model.kind == "vswitch" and "vt" not in given):
        closing, opening = setting("von", 1), setting("voff", 0)
        sign, level = -1 if closing < opening else 1, (closing + opening) / 2
    # This is a way to write one that is normally closed.
    if setting("ron", 1) > setting("roff", _OPEN_OHMS):
        sign = -sign
    return Threshold(sign, sign * level, setting("vh", 0))


def usual_gate_voltage(netlist: Netlist, part: Part) -> float:
    """The voltage at which a MOSFET is driven if the netlist's drive does not say."""
    return max(_USUAL_GATE_VOLTAGE, 2 * threshold(netlist, part).level)


def switch_resistances(netlist: Netlist, part: Part) -> tuple[str, float]:
    """A switch's on-resistance as an expression, and its off-resistance."""
    assert part.model
    on, off = part.model.values.get("ron", "1"), part.model.values.get("roff", repr(_OPEN_OHMS))
    on, off = sorted((on, off), key=lambda text: netlist.parameters.evaluate(text, "Ron"))
    if netlist.parameters.evaluate(on, "Ron") < 0:
        raise part.card.error("its resistance is below 0; mend Ron in its model")
    copies = part.options.get("m", 1)
    off_ohms = netlist.parameters.evaluate(off, "Roff") / copies
    return (on if copies == 1 else f"({on})/{copies!r}"), off_ohms


def mosfet_resistance(netlist: Netlist, part: Part, gate: float) -> float:
    """A MOSFET's resistance by the square law, at this gate voltage and a small drain voltage."""
    assert part.model
    setting = partial(netlist.setting, part)
    level = setting("level", 1)
    if level > 3:
        raise part.card.error("only MOSFET models of level 1 to 3 and VDMOS are read; use a switch")
    overdrive = gate - threshold(netlist, part).level
    if part.model.kind == "vdmos":
        gain = setting("kp", VDMOS_DEFAULTS["kp"]) * setting("mtriode", 1)
    else:
        # Without Kp, the gain comes from the mobility and the oxide. Level 1 has no default oxide.
        oxide = setting("tox", 1e-7 if level > 1 else 0)
        usual = setting("uo", 600) * 1e-4 * _OXIDE_PERMITTIVITY / oxide if oxide else 2e-5
        width, length = (part.options.get(key) or setting(key, 1e-4) for key in "wl")
        gain = setting("kp", usual) * width / (length - 2 * setting("ld", 0) or math.inf)
    if not gain * overdrive > 0:
        raise part.card.error("its channel never conducts; check Kp, W and L")
    has_theta = part.model.kind == "vdmos" or level == 3
    channel = (1 + has_theta * setting("theta", 0) * overdrive) / (gain * overdrive)
    return (channel + setting("rd", 0) + setting("rs", 0)) / part.options.get("m", 1)


def bipolar_resistance(netlist: Netlist, part: Part, current: float) -> float:
    """A saturated transistor's voltage over its ``current``, by the Ebers-Moll equations."""
    setting = partial(netlist.setting, part)
    forward, reverse = setting("bf", 100), setting("br", 1)
    if not (forward > FORCED_GAIN and reverse > 0):
        raise part.card.error(f"it needs a Bf above {FORCED_GAIN} to saturate, and a Br above 0")
    ratio = (1 + (1 + FORCED_GAIN) / reverse) / (1 - FORCED_GAIN / forward)
    ohms = setting("rc", 0) + setting("re", 0) * (1 + 1 / FORCED_GAIN)
    return setting("nf", 1) * _THERMAL_VOLTAGE * math.log(ratio) / current + ohms / _size(part)


def is_ideal_diode(part: Part) -> bool:
    """Whether a diode has LTspice's piecewise linear model."""
    model = part.model
    return bool(model and model.kind == "d" and IDEAL_DIODE & model.values.keys())


def linearise_diode(netlist: Netlist, diode: Part, current: float, tangent: bool = True) -> None:
    """Set a diode's drop, resistance and knee, for a working ``current``.

    Without ``tangent`` that current is only a guess. The diode then gets its whole drop there, and
    little more than its series resistance.
    """
    assert diode.model
    setting = partial(netlist.setting, diode)
    size, in_series = _size(diode), diode.options.get("n", 1)
    if is_ideal_diode(diode):
        values = setting("vfwd", 0), setting("vfwd", 0), setting("ron", 1) / size
    else:
        slope, saturation = setting("n", 1) * _THERMAL_VOLTAGE, setting("is", 1e-14) * size
        if not (slope > 0 and saturation > 0):
            raise diode.card.error("Is and N of its model must be above 0")
        corner = max(setting("ikf", 0), 0) * size or math.inf

        def junction(amperes: float) -> tuple[float, float]:
            """Its voltage and its slope. Above the corner of high injection, that slope doubles."""
            half = math.sqrt(amperes / corner) / 2
            voltage = math.log1p(amperes / saturation) + 2 * math.asinh(half)
            return slope * voltage, slope * (1 + half / math.hypot(1, half)) / amperes

        (drop, ohms), (knee, _) = junction(current), junction(_LEAKAGE * current)
        drop, ohms = (drop - ohms * current, ohms) if tangent else (drop, slope / _HIGH_CURRENT)
        series = setting("rs" if diode.model.kind == "d" else "rb", 0) / size
        values = max(drop, knee), knee, series + ohms
    for name, value in zip((*diode.others[:2], diode.value), values, strict=True):
        netlist.parameters.estimate(name, in_series * value)


def _size(part: Part) -> float:
    return part.options.get("area", 1) * part.options.get("m", 1)
