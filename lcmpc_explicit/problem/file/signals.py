"""Rows of expressions that may vary with time, and the check that they repeat."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.expression import Form, Scope
from lcmpc_explicit.problem.limits import MAX_PERIOD

_TOLERANCE = 1e-9
_PROBES = np.sqrt(np.arange(2, 66) + 0.5) % 1  # Irrational, so they meet no symmetry of a wave.

_MAX_SAMPLES = 2**15  # After which all waves must be back in step, as each sample is bounded.


def cycles_to_repeat(rates: Collection[float], period: int, sample_time: float, where: str) -> int:
    """Return the fewest cycles in which every wave makes whole turns.

    A source repeats after these, whatever its expression does with the waves.
    """
    cycles = np.arange(1, _MAX_SAMPLES // period + 1)[:, None]
    turns = np.array(sorted(rates)) * (period * sample_time) / (2 * np.pi)
    slip = np.abs(cycles * turns - np.round(cycles * turns))
    whole = (slip <= _TOLERANCE * cycles * np.minimum(turns, 1)).all(axis=1)
    if not whole.any():
        raise InputError(
            f"{where}: the source term cannot be shown to repeat, as its waves are not back in "
            f"step within {_MAX_SAMPLES} samples; give each a whole number of turns in the "
            f"cycle's {period} samples ({period * sample_time:g} s)"
        )
    return int(np.argmax(whole)) + 1


@dataclass(frozen=True)
class Signal:
    """Expressions ``slope @ x + offset(t)``, keyed by their places in the file."""

    entries: Mapping[str, object]
    scope: Scope

    def forms(self, times: Floats) -> list[Form]:
        """Evaluate every entry at the given instants."""
        scope = replace(self.scope, times=times)
        return [scope.evaluate(value, where) for where, value in self.entries.items()]

    def __call__(self, times: Floats) -> Floats:
        """Return the offsets, of shape ``(*times.shape, entries)``."""
        return np.stack([np.broadcast_to(f.offset, times.shape) for f in self.forms(times)], -1)

    def varies(self, period: int, sample_time: float) -> bool:
        """Tell whether any entry varies with time; refuse one that is seen not to repeat.

        This only finds the period to advise. That a source does repeat is proven in `sources`.
        """
        waves = []
        for where, form in zip(self.entries, self.forms(np.zeros(1)), strict=True):
            if form.rates:
                wave = Signal({where: self.entries[where]}, self.scope)
                waves.append((where, wave, np.array(sorted(form.rates))))
        for where, wave, rates in waves:
            if wave._repeats(rates, np.array([period]), sample_time)[0]:
                continue
            periods = np.arange(1, MAX_PERIOD + 1)
            fits = np.all([w._repeats(r, periods, sample_time) for _, w, r in waves], axis=0)
            remedy = (
                f"period = {periods[fits][0]} fits"
                if fits.any()
                else f"no period up to {MAX_PERIOD} fits, so choose a sample_time that divides "
                f"the period of every wave (the slowest is {rates[0] / (2 * np.pi):.10g} Hz)"
            )
            raise InputError(
                f"{where} does not repeat after the cycle's {period} samples "
                f"({period * sample_time:g} s); {remedy}"
            )
        return bool(waves)

    def _repeats(self, rates: Floats, periods: Ints, sample_time: float) -> Bools:
        with np.errstate(all="ignore"):
            turns = np.outer(periods * sample_time, rates) / (2 * np.pi)
            close = np.abs(turns - np.round(turns)) <= _TOLERANCE * np.minimum(turns, 1)
            whole = np.asarray(close.all(axis=1))
            if whole.all():
                return whole
            # A rectified or squared sine repeats sooner than the sine itself does.
            probes = _PROBES * 2 * np.pi / rates[0]
            now = self(probes)
            later = self(probes + sample_time * periods[:, None])
            same = np.abs(later - now).max(axis=(1, 2)) <= _TOLERANCE * np.ptp(now)
            # A wave far slower than the cycle barely moves in one, yet does not repeat.
            return whole | (same & (turns[:, 0] > 1e-3))
