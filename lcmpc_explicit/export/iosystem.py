"""A controller as a python-control I/O system."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.catalog import Purpose
from lcmpc_explicit.controllers.loop import SelfStartingLoop
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import reading_names
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.text import distinct_names

if TYPE_CHECKING:
    from control import NonlinearIOSystem


def io_system(table: Table, *, controller: str | None = None) -> NonlinearIOSystem:
    """A discrete-time system from the readings to the plant's inputs, ``mode`` and ``status``.

    The readings are the states, or those of ``[sensors]``. With a timer, each input is its duty
    ratio over the sample.

    Its state is the phase, then one more than the delayed mode, then each number that the
    controller remembers, less its value at a start. So zeros start a run at phase 0. The second
    entry is higher by the number of modes if the delayed mode was a CERTIFIED answer.

    Where there is no mode, ``mode`` is -1 and the inputs are those of mode 0: python-control
    cannot close a loop through NaN. A regulator's set points are further inputs.
    """
    try:
        import control
    except ImportError:
        raise InputError("io_system needs python-control; install the [control] extra") from None
    kind = catalog_of(table).kind(controller, None, Purpose.RUN)
    problem, plant, law = table.problem, table.problem.plant, kind.law
    set_points = family_of(problem).set_points if kind.covers_ranges else ()
    blank, readings = law.blank_memory(1), reading_names(problem)

    def decide(state: Floats, given: Floats) -> tuple[int, int, Floats]:
        loop = SelfStartingLoop(law, np.array([round(state[0])]))
        loop.is_proven = np.array([round(state[1]) > len(plant.u)])
        loop.pending = round(state[1]) - 1 - len(plant.u) * loop.is_proven
        loop.memory = blank + np.round(state[2:]).astype(blank.dtype)
        values = dict(zip(set_points, given[len(readings) :], strict=True))
        loop.give_set_points(np.array([[values.get(name, 0) for name in problem.ranges]]))
        tick = loop.tick(np.array([given[: len(readings)]], np.float64))
        delayed = loop.pending + 1 + len(plant.u) * loop.is_proven
        after = np.concatenate([loop.phase, delayed, loop.memory[0] - blank[0]], dtype=float)
        return int(tick.mode[0]), int(tick.status[0]), after

    def output(time: float, state: Floats, x: Floats, parameters: Any) -> Floats:
        mode, status, _ = decide(state, x)
        return np.append(plant.u[max(mode, 0)], [mode, status])

    return control.nlsys(
        lambda time, state, x, parameters: decide(state, x)[2],
        output,
        inputs=distinct_names([*readings, *set_points], ()),
        outputs=[*distinct_names(plant.inputs, ("mode", "status")), "mode", "status"],
        states=2 + law.memory_size,
        dt=plant.sample_time,
    )
