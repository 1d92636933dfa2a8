"""The ``[sensors]`` section: what each channel of the ADC reads."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import frozen, shown
from lcmpc_explicit.problem.file.expression import Scope
from lcmpc_explicit.problem.file.text import named_entries
from lcmpc_explicit.problem.limits import MAX_SENSORS
from lcmpc_explicit.problem.plant import Plant

#: A combination of the states counts as unseen if the sensors see less of it than this, per unit.
#: Noise of 0.05 % in a reading would then be an error of a tenth of the box.
_LEAST_SEEN = 5e-3


def read_sensors(value: object) -> Mapping[str, str]:
    """Return each sensor's expression, by its name."""
    example = 'as in vout = "v + ESR*(i - Io)"'
    found = named_entries(value, "[sensors]", "sensors", MAX_SENSORS, f"to expressions, {example}")
    for name, text in found.items():
        if not isinstance(text, str):
            raise InputError(
                f"[sensors] {name}: {shown(text)} is no expression; write one, {example}"
            )
    return MappingProxyType(found)


def sensor_rows(
    sensors: Mapping[str, str], plant: Plant, parameters: Mapping[str, float]
) -> Floats:
    """Return ``S`` (P, channels, n + 1): in position p, the readings are ``S[p] @ [x, 1]``.

    Without ``sensors``, the readings are the states.
    """
    n = len(plant.states)
    if not sensors:
        return frozen(np.tile(np.eye(n, n + 1), (len(plant.u), 1, 1)))
    rows = np.zeros((len(plant.u), len(sensors), n + 1))
    for position, inputs in enumerate(plant.u.tolist()):
        values = {**parameters, **dict(zip(plant.inputs, inputs, strict=True))}
        for k, (name, text) in enumerate(sensors.items()):
            form = Scope(values, states=plant.states).evaluate(text, f"[sensors] {name}")
            rows[position, k] = [*form.slope[:-1], form.offset]
    return frozen(rows)


def require_observed(rows: Floats, plant: Plant, extent: Floats) -> None:
    """Refuse sensors that do not fix the state in every position, and name what is missing."""
    for inputs, own in zip(plant.u.tolist(), rows[..., :-1] * extent, strict=True):
        own = own / np.maximum(np.abs(own).sum(axis=1, keepdims=True), np.finfo(float).tiny)
        _, seen, directions = np.linalg.svd(own)
        unseen = directions[np.count_nonzero(seen > _LEAST_SEEN) :]
        if not len(unseen):
            continue
        worst = np.argsort(-(unseen**2).sum(axis=0), kind="stable")[: len(unseen)]
        missing = [plant.states[i] for i in sorted(worst)]
        switches = ", ".join(f"{k} = {v:g}" for k, v in zip(plant.inputs, inputs, strict=True))
        when = f" while {switches}" if np.ptp(rows, axis=0).any() else ""
        raise InputError(
            f"[sensors]: the readings do not fix {' and '.join(missing)}{when}, and a proof needs "
            f'every state at each sample; add a sensor such as {missing[0]}_sensor = "{missing[0]}"'
        )
