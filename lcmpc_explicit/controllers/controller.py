"""The controller that a user's program calls."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import as_index, as_state, as_states, as_states_and_phases
from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.law import Law, Status
from lcmpc_explicit.errors import InputError

_STATUSES = tuple(Status)


class Controller:
    """Gives the mode for a state; made by `Table.controller`.

    Attributes
    ----------
    kind : str
    phase : int
        The phase of the sample that `step` expects next; -1 until a start has been found.
        A regulator has no phase, and keeps this at 0.
    mode : int
        With a computation delay, the mode in force during that sample; otherwise -1.
    """

    def __init__(self, law: Law) -> None:
        self.kind, self.phase, self.mode = law.kind, -1, -1
        self._law, self._problem = law, law.design.problem
        self._shape, self._period = self._problem.lower.shape, self._problem.period
        self._memory = law.blank_memory(1)
        self._planned_for: Floats | None = None  # the state of a `reset` that chose the first mode
        self._proven_mode = -1  # the last answer, if it was CERTIFIED

    def __repr__(self) -> str:
        return f"<Controller {self.kind!r} for {self._problem.name!r}>"

    def lookup(self, x: ArrayLike, phase: ArrayLike) -> tuple[Any, Any]:
        """The mode and status for one state (n,), or arrays of them for states (M, n).

        The mode is for the sample at which the plant has this state and phase, so a computation
        delay is not compensated here; `step` does that.
        """
        if self._law.memory_size:
            raise InputError(
                f"the {self.kind} controller remembers its last steps, so it has no lookup; "
                "call reset(x) once and then step(x)"
            )
        if isinstance(phase, int | np.integer) and 0 <= phase < self._period:
            one, single = as_states(x, self._shape[0])
            if single:
                mode, status = self._law.decide_one(one, int(phase))
                return mode, _STATUSES[status]
        states, phases, single = as_states_and_phases(x, phase, self._shape[0])
        modes, statuses = self._law.first_answers(states, phases)
        return (int(modes[0]), _STATUSES[statuses[0]]) if single else (modes, statuses)

    def reset(self, x: ArrayLike, *, phase: int | None = None, mode: int | None = None) -> int:
        """Start from state ``x``, and return the phase: -1 if no phase has a mode there.

        Parameters
        ----------
        x : (n,) array_like
        phase : int, optional
            By default the phase of best status and least cost. A plant with a periodic source
            is not free to choose: give the source's phase.
        mode : int, optional
            With a computation delay, the mode in force during the first sample. By default the
            controller's own choice, which you must then apply: read it from ``controller.mode``.
        """
        state, plant = as_state(x, self._shape[0]), self._problem.plant
        applied = self._given_mode(mode)
        if phase is None and len(plant.b) > 1:
            warnings.warn(
                "this plant has a periodic source, and the proof holds only if the controller's "
                "phase is the source's; pass it as reset(x, phase=...)",
                stacklevel=2,
            )
        if phase is None:
            self.phase = self._law.choose_phase(state, applied)
        else:
            self.phase = as_index(phase, self._period, "phase")
        self._memory[:], self.mode, self._planned_for = -1, applied, None
        self._proven_mode = -1
        if self._problem.hardware.delay and mode is None and self.phase >= 0:
            self._take(*self._decide(state, self.phase))
            self._planned_for = state.copy()
        return self.phase

    def step(self, x: ArrayLike) -> tuple[int, Status]:
        """The mode and status for the measured state; the phase moves on by one.

        With a computation delay, the mode is for the next sample. If there is none, the
        controller no longer knows what is applied and answers OUTSIDE until it is `reset`.

        The first step after a `reset` judges the state that it is given, and with a delay the
        sample in force. From then on ``block``, ``regulator`` and every kind with a delay rely on
        their earlier answers, so call `reset` again if one was not applied, a sample was missed, or
        the state has jumped.
        """
        state = as_state(x, self._shape[0])
        refusal = -1, Status.OUTSIDE if np.isfinite(state).all() else Status.INVALID
        if self.phase < 0 and self._problem.hardware.delay:
            return refusal
        if self.phase < 0 and self.reset(state) < 0:
            return refusal
        phase, self.phase = self.phase, (self.phase + 1) % self._period
        if not self._problem.hardware.delay:
            return self._decide(state, phase)
        if self.mode < 0:
            return refusal
        is_elsewhere = self._planned_for is not None and not np.array_equal(
            state, self._planned_for
        )
        if is_elsewhere or self._proven_mode not in (-1, self.mode):
            # What was proven of another state, or of another mode in force, says nothing here.
            self._memory[:], self._proven_mode = -1, -1
        self._planned_for = None
        reading, applied = state[None], np.array([self.mode])
        modes, statuses = self._law.step(reading, np.array([phase]), applied, self._memory)
        is_proven = applied == self._proven_mode
        statuses = self._law.with_start(statuses, reading, applied, is_proven, self._memory)
        self._take(int(modes[0]), statuses[0])
        return refusal if self.mode < 0 else (self.mode, _STATUSES[statuses[0]])

    def set_point(self, value: float | Mapping[str, float]) -> None:
        """Give a regulator its set point, or several by name. It starts at the nominal one.

        A set point is a name in ``[ranges]`` that the reference uses. `reset` keeps it.
        """
        raise InputError(
            "set_point: only a regulator has one, and only if its reference uses a name in [ranges]"
        )

    def _take(self, mode: int, status: int) -> None:
        """Note the answer that is in force from the next reading on."""
        self.mode, self._proven_mode = mode, mode if status == Status.CERTIFIED else -1

    def _given_mode(self, mode: int | None) -> int:
        if mode is not None and not self._problem.hardware.delay:
            raise InputError("mode: only a problem with [hardware] delay = 1 takes one; drop it")
        return -1 if mode is None else as_index(mode, len(self._problem.plant.A), "mode")

    def _decide(self, state: Floats, phase: int) -> tuple[int, Status]:
        if not self._law.memory_size:
            return self.lookup(state, phase)
        mode, status = self._law.decide(state[None], np.array([phase]), self._memory)
        return int(mode[0]), _STATUSES[status[0]]
