"""The keys of parts and of models that are understood, and the remarks on all others.

A key is *used* if the equations rest on it. It is *minor* if it describes what the equations leave
out by design: charge storage, noise, ratings, and the change with temperature. Any other key may
matter, and gets a warning.
"""

import re
from collections.abc import Collection, Iterator, Mapping

from lcmpc_explicit.circuit.expressions import Remark

LABELS = ("mfg", "type", "pn", "version")  # keys whose values are words
RATINGS = ("iave", "ipk", "vpk", "vds", "qg", "irms", "diss", "vceo", "icrating")
SYNONYMS = {"js": "is", "ik": "ikf", "vt0": "vto", "u0": "uo"}
IDEAL_DIODE = {"ron", "roff", "vfwd", "vrev", "rrev"}  # any of these selects LTspice's ideal model
VDMOS_DEFAULTS = {"vto": 0.0, "kp": 1.0}  # as in ngspice up to version 39

_MOSFET = "level vto kp uo tox w l ld rd rs theta is n"
_USED = {
    "d": "is n rs ikf bv vrev vfwd ron roff",
    "sw": "ron roff vt vh von voff",
    "csw": "ron roff it ih",
    "nmos": _MOSFET,
    "vdmos": "vto kp mtriode theta rd rs rds rb is n bv",
    "npn": "bf br nf rc re",
}
_ALIKE = {"vswitch": "sw", "iswitch": "csw", "pmos": "nmos", "pnp": "npn"}
_JUNCTION = r"cj\w*|vj\w*|mj\w*|m|pb\w*|php|fcs?|tt|eg|xti|[ak]f|n?bvl?|ibvl?|\w+_max"
_CHANNEL = r"lambda|cg\w+|cb[ds]|rg|phi|nfs|tpg|capop|xqc"
_MINOR = {
    "d": rf"{_JUNCTION}|isr|nr|rrev|(rev)?epsilon|vp|t(rs|bv|ikf|m|tt|cv|lev|pb)\w*|cta|level",
    "sw": "",
    "csw": "ion|ioff",
    "nmos": rf"{_JUNCTION}|{_CHANNEL}|gamma|kappa|eta|delta|xj",
    "vdmos": rf"{_JUNCTION}|{_CHANNEL}|a|k?subthres|subs\w+|ron|tc\w+|vtotc|t(r|exp|ksub)\w+|mu|bex"
    r"|[rc]th\w+",
    "npn": rf"{_JUNCTION}|is[ec]?|n[rec]|va[fr]?|ikr|rbm?|irb|[xvip]?tf|tr\w*|xtb|xcjc|bv\w+",
    "r": r"tc[12e]?|t_measured|[ak]f",  # of the model of a resistor, an inductor or a capacitor
    "part": r"ic|tc[12]?|[ap][ds]|ac|noisy|v|trip(dv|dt)",  # on the part's own line
}
# These are minor up to the value that a part's own strays may have.
_STRAYS = {"lser": 100e-9, "cpar": 10e-9}
_NEUTRAL = {
    "temp": (25, 27),
    "tnom": (25, 27),
    "t_abs": (25, 27),
    "scale": (1,),
    "r": (1,),
    "l": (1,),
    "c": (1,),
}


def used_keys(kind: str) -> list[str]:
    """The keys of a model of this type that the equations rest on."""
    return _USED.get(_ALIKE.get(kind, kind), "").split()


def remarks_on_defaults(owner: str, kind: str, keys: Collection[str]) -> Iterator[Remark]:
    """The remarks on a model with these ``keys``, where simulators would fill in other values."""
    if kind == "d" and IDEAL_DIODE.intersection(keys):
        chosen = ", ".join(sorted(key.capitalize() for key in keys if key in IDEAL_DIODE))
        opening = f"With {chosen}, {owner} is LTspice's ideal diode"
        defaults = {"vfwd": "Vfwd = 0 V", "ron": "Ron = 1 ohm"}
        if lacking := [text for key, text in defaults.items() if key not in keys]:
            yield Remark(f"{opening}, and gets its default {' and '.join(lacking)}.")
        if unused := [key.capitalize() for key in ("is", "n", "rs", "ikf") if key in keys]:
            text = f"{opening}, which ignores {', '.join(unused)}. To use those, remove {chosen}."
            yield Remark(text, is_warning=True)
    for key, value in VDMOS_DEFAULTS.items() if kind == "vdmos" else ():
        if key not in keys:
            yield Remark(
                f"{key.capitalize()} is left out of {owner}, and is taken as {value:g}, as in "
                "ngspice up to version 39. Later versions take that of an IRF540 or an IRF9540."
            )


def remarks_on(owner: str, kind: str, values: Mapping[str, float | None]) -> Iterator[Remark]:
    """The remarks on keys that are not used. A value is None if it is no number.

    ``kind`` is the type of a model, or "part" for the keys on a part's own line.
    """
    pattern = _MINOR[_ALIKE.get(kind, kind)]
    minor, major = list[str](), list[str]()
    for key, value in sorted(values.items()):
        is_minor = (
            key in (*LABELS, *RATINGS)
            or re.fullmatch(pattern, key)
            or value in _NEUTRAL.get(key, (0,))
            or (value is not None and 0 < value <= _STRAYS.get(key, 0))
        )
        (minor if is_minor else major).append(key.capitalize())
    if minor:
        yield Remark(f"Ignored in {owner}: {', '.join(minor)}.")
    if major:
        yield Remark(
            f"Ignored in {owner}, though it may matter: {', '.join(major)}. Write its effect as "
            "parts of their own, or check the result with `lcmpc simulate --netlist`.",
            is_warning=True,
        )
