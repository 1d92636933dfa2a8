"""What a timer and its gate drivers do to a netlist's switches within a sample."""

from collections.abc import Sequence

import numpy as np

from lcmpc_explicit.circuit.gates import Setting
from lcmpc_explicit.circuit.positions import Positions
from lcmpc_explicit.problem.timer import Patterns

_OPEN = -1  # the value of an input that has all its switches off


def dead_setting(positions: Positions, settings: Sequence[Setting], low: Setting) -> Setting:
    """The value that each input has during a dead time.

    All of its switches are off, if diodes can then carry the currents. Ideal switches without
    diodes would cut an inductor's current off. Their input stays at its ``low`` value instead, so
    that the dead time only delays its rising edge, as it does on the model.
    """
    return tuple(
        _OPEN
        if all(positions.has_paths((*one[:k], _OPEN, *one[k + 1 :])) for one in settings)
        else value
        for k, value in enumerate(low)
    )


class Pulses:
    """Plays one pattern after another, and carries a dead time over into the next sample.

    ``settings`` are the netlist's inputs in each position, and ``dead`` is the `dead_setting`.
    """

    def __init__(self, patterns: Patterns, settings: Sequence[Setting], dead: Setting) -> None:
        self._patterns, self._settings, self._dead = patterns, np.array(settings), dead
        self._commanded: np.ndarray | None = None
        self._dead_until = np.zeros(len(dead))  # for each input, as a share of the sample

    def play(self, mode: int) -> dict[float, Setting]:
        """The setting from each instant of the next sample on, by the share of the sample."""
        edges, position = (part[mode] for part in self._patterns.segments)
        found: dict[float, Setting] = {}
        last = None
        for start, end, wanted in zip(edges, edges[1:], self._settings[position], strict=False):
            if end == start:
                continue
            if self._commanded is not None:
                self._dead_until[wanted != self._commanded] = start + self._patterns.dead_share
            self._commanded = wanted
            for share in sorted({start, *(one for one in self._dead_until if start < one < end)}):
                setting = tuple(np.where(share < self._dead_until, self._dead, wanted).tolist())
                if setting != last:
                    found[float(share)] = last = setting
        self._dead_until -= 1
        return found
