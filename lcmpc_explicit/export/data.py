"""A controller as plain data, for the lookup blocks of Simulink and PLECS."""

from __future__ import annotations

import csv
import io

import numpy as np

from lcmpc_explicit.control.cells import CellPolicy
from lcmpc_explicit.export.counts import integer_answers
from lcmpc_explicit.table.tree import decode
from lcmpc_explicit.verify.csvtext import as_text


def _arrays(policy: CellPolicy) -> tuple[np.ndarray, np.ndarray]:
    mode, proven = decode(integer_answers(policy))
    return mode, np.where(mode < 0, 2, 1 - proven).astype(np.int8)


def csv_file(policy: CellPolicy) -> bytes:
    """A row for each (phase, cell): the centre, the mode, the status and the inputs."""
    plant, grid, text = policy.design.problem.plant, policy.grid, io.StringIO()
    writer = csv.writer(text)
    writer.writerow(
        ["phase", *map(as_text, plant.states), "mode", "status", *map(as_text, plant.inputs)]
    )
    centers = grid.centers(grid.unflatten(np.arange(grid.size))).tolist()
    inputs = [*plant.u.tolist(), [""] * plant.u.shape[1]]
    for j, (modes, statuses) in enumerate(zip(*_arrays(policy), strict=True)):
        rows = zip(centers, modes.tolist(), statuses.tolist(), strict=True)
        writer.writerows([j, *x, mode, status, *inputs[mode]] for x, mode, status in rows)
    return text.getvalue().encode()


def mat_file(policy: CellPolicy) -> bytes:
    """``mode`` and ``status`` over (phase, states), each axis's centres, and the control set."""
    from scipy.io import savemat

    problem, grid, file = policy.design.problem, policy.grid, io.BytesIO()
    mode, status = (array.reshape(-1, *grid.cells) for array in _arrays(policy))
    centers = {
        f"centers{i + 1}": grid.centers(np.arange(count)[:, None])[:, i]
        for i, count in enumerate(grid.cells)
    }
    about = {"lower": grid.lower, "upper": grid.upper, "fingerprint": problem.fingerprint}
    plant = {"control_set": problem.plant.u, "sample_time": problem.plant.sample_time}
    savemat(file, {"mode": mode, "status": status} | centers | about | plant, do_compression=True)
    return file.getvalue()
