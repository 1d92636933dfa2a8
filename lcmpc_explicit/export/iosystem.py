"""A controller as a python-control I/O system."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.law import Status, blank_memory, predict
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.text import distinct_names

if TYPE_CHECKING:
    from control import NonlinearIOSystem


def io_system(table: Table, *, controller: str | None = None) -> NonlinearIOSystem:
    """A discrete-time system from the plant's states to its inputs, ``mode`` and ``status``.

    Its state is the phase, then one more than the delayed mode, then one more than each number
    that ``block``, ``guarded`` or a regulator keeps; zeros start a run at phase 0.

    Where there is no mode, ``mode`` is -1 and the inputs are those of mode 0: python-control
    cannot close a loop through NaN. A regulator's set points are further inputs.
    """
    try:
        import control
    except ImportError:
        raise InputError("io_system needs python-control; install the [control] extra") from None
    problem, catalog = table.problem, catalog_of(table)
    chosen = catalog.any_kind(catalog.resolve(controller, "certified"))
    regulator = chosen if isinstance(chosen, RegulatorController) else None
    set_points = family_of(problem).set_points if regulator else ()
    plant = problem.plant

    def decide(state: Floats, given: Floats) -> tuple[int, int, Floats]:
        phase, x = np.array([round(state[0])]), np.array([given[: len(plant.states)]], np.float64)
        memory, mode = (
            np.round(state[None, 2:] - 1).astype(blank_memory(chosen, 1).dtype),
            np.array([round(state[1]) - 1]),
        )
        after, status = (phase + 1) % problem.period, np.array([Status.OUTSIDE])
        if regulator:
            values = dict(zip(set_points, given[len(plant.states) :], strict=True))
            regulator.give_set_points(
                memory, np.array([[values.get(name, 0) for name in problem.ranges]])
            )
        if mode[0] < 0:
            mode, status = chosen.decide(x, phase, memory)
        pending = np.array([-1])
        if problem.hardware.delay and mode[0] >= 0 and not regulator:
            pending, status = chosen.decide(predict(table.design, x, phase, mode), after, memory)
        return int(mode[0]), int(status[0]), np.concatenate([after, pending + 1, memory[0] + 1.0])

    def output(time: float, state: Floats, x: Floats, parameters: Any) -> Floats:
        mode, status, _ = decide(state, x)
        return np.append(plant.u[max(mode, 0)], [mode, status])

    return control.nlsys(
        lambda time, state, x, parameters: decide(state, x)[2],
        output,
        inputs=[*plant.states, *set_points],
        outputs=[*distinct_names(plant.inputs, ("mode", "status")), "mode", "status"],
        states=2 + chosen.memory_size,
        dt=plant.sample_time,
    )
