"""What the bench adds to the model: delay, measurement error, disturbance and an ADC."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import floats, integer, integers, per_state, positive, shown


@dataclass(frozen=True, eq=False, init=False)
class Adc:
    """The converters that measure the state: ``state = gain*count + offset``.

    A lone number stands for every state. With ``[sensors]``, each entry is of a sensor instead.

    Parameters
    ----------
    gain : (n,) array_like
        State units per count, above zero.
    offset : (n,) array_like
        The state at count 0.
    bits : (n,) array_like of int
        From 2 to 24; counts run from 0 to ``2**bits - 1``.
    """

    gain: Floats
    offset: Floats
    bits: Ints

    def __init__(self, *, gain: ArrayLike, offset: ArrayLike, bits: ArrayLike) -> None:
        whole = np.array(integers(bits, "[adc] bits", 2, 24), np.int64).reshape(np.shape(bits))
        whole.flags.writeable = False
        vars(self).update(
            gain=floats(gain, "[adc] gain"), offset=floats(offset, "[adc] offset"), bits=whole
        )
        if (self.gain <= 0).any():
            raise InputError(
                "[adc] gain must be above zero; for an inverting sensor, "
                "subtract its count from full scale before the lookup"
            )


@dataclass(frozen=True, eq=False, init=False)
class Hardware:
    """The imperfections that a proof must cover. The default is the paper's ideal bench.

    A lone number stands for every state; in ``Problem.hardware`` all arrays have shape (n,). With
    ``[sensors]``, ``measurement_error`` and ``adc`` have an entry for each sensor instead.

    Parameters
    ----------
    delay : {0, 1}
        Samples between a measurement and the switching that answers it.
    measurement_error : (n,) array_like
        Bound on the magnitude of each state's measurement error.
    disturbance : (n,) array_like
        Bound on the magnitude of what is added to each state at each sample.
    adc : Adc, optional
    clock : float, optional
        In Hz, of the Cortex-M4 that is to run the exported C.
    """

    delay: int
    measurement_error: Floats
    disturbance: Floats
    adc: Adc | None
    clock: float | None

    def __init__(
        self,
        *,
        delay: int = 0,
        measurement_error: ArrayLike = 0.0,
        disturbance: ArrayLike = 0.0,
        adc: Adc | None = None,
        clock: float | None = None,
    ) -> None:
        if not isinstance(adc, Adc | None):
            raise InputError(f"adc must be an Adc or None, not {shown(adc)}")
        vars(self).update(delay=integer(delay, "[hardware] delay", 0, 1), adc=adc)
        vars(self)["clock"] = None if clock is None else positive(clock, "[hardware] clock")
        for key, value in (("measurement_error", measurement_error), ("disturbance", disturbance)):
            vars(self)[key] = bound = floats(value, f"[hardware] {key}")
            if (bound < 0).any():
                raise InputError(f"[hardware] {key} bounds a magnitude; drop the minus sign")

    @property
    def exact(self) -> bool:
        """Whether the controller knows the state: no measurement error, disturbance or ADC."""
        return not (self.measurement_error.any() or self.disturbance.any() or self.adc)


def rails(adc: Adc) -> tuple[Floats, Floats]:
    """The states (n,) that the lowest and the highest count stand for.

    A converter saturates there, so such a reading could be of any state beyond it.
    """
    return adc.offset, adc.offset + adc.gain * (2.0**adc.bits - 1)


def fit_hardware(
    hardware: object,
    states: tuple[str, ...],
    sensors: tuple[str, ...],
    lower: Floats,
    upper: Floats,
) -> Hardware:
    """Give every array one entry per state or sensor, and check that the ADC spans the bounds.

    What a sensor can read depends on the ranges, so the regulator checks the ADC of sensors.
    """
    hardware = Hardware() if hardware is None else hardware
    if not isinstance(hardware, Hardware):
        raise InputError(f"hardware must be a Hardware or None, not {shown(hardware)}")
    n, adc = len(states), hardware.adc
    each = (len(sensors), "sensor") if sensors else (n, "state")
    if adc is not None:
        adc = Adc(**{key: per_state(one, f"[adc] {key}", *each) for key, one in vars(adc).items()})
        for i, state in enumerate(() if sensors else states):
            with np.errstate(over="ignore"):
                gain, first, last = (float(values[i]) for values in (adc.gain, *rails(adc)))
            slack = gain * (1 + 1e-6)  # One count, and the rounding of a gain such as 50/4096.
            if not (first - slack <= lower[i] and upper[i] <= last + slack < np.inf):
                raise InputError(
                    f"[adc] reads {shown(state)} from {first:g} to {last:g}, which does not cover "
                    f"its bounds {lower[i]:g} to {upper[i]:g}; change gain or offset, "
                    "or tighten [constraints]"
                )
    return Hardware(
        delay=hardware.delay,
        measurement_error=per_state(
            hardware.measurement_error, "[hardware] measurement_error", *each
        ),
        disturbance=per_state(hardware.disturbance, "[hardware] disturbance", n),
        adc=adc,
        clock=hardware.clock,
    )


def quantise(adc: Adc | None, x: Floats) -> Floats:
    """The states that an ADC reports for ``x``; it rounds, and saturates at its rails."""
    if adc is None:
        return x
    counts = np.clip(np.round((x - adc.offset) / adc.gain), 0, 2.0**adc.bits - 1)
    return adc.offset + adc.gain * counts
