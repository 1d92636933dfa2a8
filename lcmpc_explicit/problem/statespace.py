"""Plants from the state-space models of python-control and SciPy, neither of them imported."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import floats, positive, shaped
from lcmpc_explicit.problem.plant import control_set


def _matrices(model: Any, where: str) -> list[Floats]:
    if not all(hasattr(model, key) for key in "ABCD"):
        raise InputError(
            f"{where} is a {type(model).__name__}, with no A, B, C and D; "
            "build it with control.ss or scipy.signal.StateSpace"
        )
    A = np.atleast_2d(floats(model.A, f"{where}.A"))
    B, C = (np.atleast_2d(floats(getattr(model, key), f"{where}.{key}")) for key in "BC")
    n, columns, ny = len(A), B.shape[1], len(C)
    shapes = {"A": (n, n), "B": (n, columns), "C": (ny, n), "D": (ny, columns)}
    return [
        shaped(getattr(model, key), f"{where}.{key}", "to fit the other matrices", shape)
        for key, shape in shapes.items()
    ]


def _timing(models: Sequence[Any], sample_time: float | None) -> tuple[str, float]:
    # Continuous time is dt = 0 or None; dt = True is discrete with the step left open.
    steps = [getattr(model, "dt", None) or 0 for model in models]
    if any(steps) != all(steps):
        raise InputError("the models mix continuous and discrete time; convert them to one")
    known = [positive(dt, "a model's dt") for dt in steps if dt and dt is not True]
    if sample_time is not None:
        known.append(positive(sample_time, "sample_time"))
    if not known:
        raise InputError("the models state no sample time; pass sample_time")
    if not math.isclose(min(known), max(known), rel_tol=1e-9):
        raise InputError(
            f"the models' dt and sample_time disagree ({min(known):g} and {max(known):g} s); "
            "resample the models, or leave sample_time out"
        )
    return "discrete" if any(steps) else "continuous", known[0]


def plant_arguments(
    models: Any, u: object, exogenous: object, sample_time: float | None
) -> dict[str, Any]:
    """Return the plant's share of the arguments of :class:`Problem`."""
    u = control_set(u, "u")
    constants = floats([] if exogenous is None else exogenous, "exogenous").ravel()
    drives = np.tile(constants, (len(u), 1))
    if isinstance(models, list | tuple):
        if len(models) != len(u):
            raise InputError(
                f"{len(models)} models, but {len(u)} rows in u; give one of each a mode"
            )
        systems = [_matrices(model, f"models[{i}]") for i, model in enumerate(models)]
    else:
        systems = [_matrices(models, "the model")] * len(u)
        models, drives = [models], np.hstack([u, drives])
    if len({tuple(M.shape for M in system) for system in systems}) > 1:
        raise InputError("the models differ in size; give all the same states, inputs and outputs")
    A, B, C, D = (np.array(matrices) for matrices in zip(*systems, strict=True))
    if B.shape[2] != drives.shape[1]:
        raise InputError(
            f"B has {B.shape[2]} columns, but {drives.shape[1]} inputs have values; a single model "
            "takes a row of u and then exogenous, a model per mode takes exogenous alone"
        )
    time, step = _timing(models, sample_time)
    return {
        "A": A,
        "b": np.einsum("mij,mj->mi", B, drives),
        "C": C,
        "d": np.einsum("mij,mj->mi", D, drives),
        "u": u,
        "sample_time": step,
        "time": time,
        "states": getattr(models[0], "state_labels", None),
        "outputs": getattr(models[0], "output_labels", None),
    }
