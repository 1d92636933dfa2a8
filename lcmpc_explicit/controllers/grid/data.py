"""A controller as plain data, for the lookup blocks of Simulink and PLECS."""

import csv
import io

import numpy as np

from lcmpc_explicit.codegen.generator import Claim
from lcmpc_explicit.controllers.grid.counts import answers_without_basin
from lcmpc_explicit.controllers.grid.law import CellLaw
from lcmpc_explicit.controllers.grid.proof import decode
from lcmpc_explicit.controllers.law import Status, rail_thresholds
from lcmpc_explicit.controllers.nominal.start import start_test
from lcmpc_explicit.text import as_text, distinct_names


def _arrays(controller: CellLaw, predicted: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The modes and statuses (p, cells) of a reading, or of a state ``predicted`` over a delay."""
    mode, proven = decode(answers_without_basin(controller))
    proven &= predicted or not controller.design.problem.hardware.delay
    status = np.where(proven, Status.CERTIFIED, Status.UNCERTIFIED)
    return mode, np.where(mode < 0, Status.OUTSIDE, status).astype(np.int8)


def csv_file(controller: CellLaw) -> bytes:
    """A row for each (phase, cell): the centre, the mode, the status and the inputs."""
    plant, grid, text = controller.design.problem.plant, controller.grid, io.StringIO()
    writer = csv.writer(text)
    names = distinct_names(map(as_text, plant.states + plant.inputs), ("phase", "mode", "status"))
    n = len(plant.states)
    writer.writerow(["phase", *names[:n], "mode", "status", *names[n:]])
    centers = grid.all_centers().tolist()
    inputs = [*plant.u.tolist(), [""] * plant.u.shape[1]]
    for j, (modes, statuses) in enumerate(zip(*_arrays(controller), strict=True)):
        rows = zip(centers, modes.tolist(), statuses.tolist(), strict=True)
        writer.writerows([j, *x, mode, status, *inputs[mode]] for x, mode, status in rows)
    return text.getvalue().encode()


def mat_file(controller: CellLaw, claim: Claim, digest: str, usage: str) -> bytes:
    """``mode`` and ``status`` over (phase, states), the grid, and the code to read them."""
    from scipy.io import savemat

    problem, grid, file = controller.design.problem, controller.grid, io.BytesIO()
    mode, status = (array.reshape(-1, *grid.cells) for array in _arrays(controller))
    centers = {
        f"centers{i + 1}": grid.centers(np.arange(count)[:, None])[:, i]
        for i, count in enumerate(grid.cells)
    }
    about = {"lower": grid.lower, "upper": grid.upper, "fingerprint": problem.fingerprint}
    plant = {"control_set": problem.plant.u, "sample_time": problem.plant.sample_time}
    delay, adc = problem.hardware.delay, problem.hardware.adc
    about |= {
        "cells": np.array(grid.cells, float),
        "delay": float(delay),
        "controller_hash": digest,
        "coverage": claim.coverage or 0.0,
        "warnings": "\n".join(claim.warnings),
        "assumptions": "\n".join(claim.terms),
        "usage": usage,
    }
    if delay:
        unbounded = np.outer([-np.inf, np.inf], np.ones(len(grid.cells)))
        start = start_test(problem).inequalities()
        plant |= {
            "start": start[np.arange(len(problem.plant.A)) % len(start)].transpose(1, 2, 0),
            "A": problem.plant.A.transpose(1, 2, 0),
            "b": controller.design.b.transpose(2, 1, 0),
            "rails": rail_thresholds(adc).astype(float) if adc else unbounded,
            "predicted_status": _arrays(controller, predicted=True)[1].reshape(mode.shape),
        }
    savemat(file, {"mode": mode, "status": status} | centers | about | plant, do_compression=True)
    return file.getvalue()
