"""Derive a regulator's weights and gains from its plant, by linear theory in each region."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.regulator.operating import Operating
from lcmpc_explicit.controllers.regulator.regulator import (
    ESTIMATOR_DOUBLINGS,
    INERTIA_DOUBLINGS,
    INTEGRAL,
    LEARNING_DOUBLINGS,
    MOST_DEBT,
    MOST_ERROR,
    MOST_LAG,
    NOMINAL_INERTIA,
    ONE,
    PLACES,
    POSITION_DOUBLINGS,
    POSITION_PLACES,
    POSITIONS,
    SMOOTHING,
    TARGET_DOUBLINGS,
    Gains,
    Regions,
    Timing,
)
from lcmpc_explicit.controllers.regulator.shield import noise_bound
from lcmpc_explicit.cycle.candidates import input_changes
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import constraints

_MOST_SEQUENCES = 512  # that one cell's search may have to look at
_REACH = 12  # the positions span this many units of ripple, along an axis that the switches drive
_LINEAR = 5  # beyond this many, they count as saturated
_BURST = 12  # switching periods by which a transient may get ahead of max_switching_frequency
_PAID = 0.975  # of that limit, so that a finite measurement stays below it too
_DEAD_BAND = 0.0015  # of the reference: within it the trim rests, so that a limit cycle can stay


class Knobs(NamedTuple):
    """The two choices that linear theory leaves open; `tune` sets them by simulation."""

    damping: float  # the weight of the stored energy, beside that of the outputs
    agility: float  # the share of its range by which a condition's estimate may follow noise


class _Local(NamedTuple):
    """One region; or all, with a first axis on each field."""

    A: Floats  # (n, n), averaged
    modes_A: Floats  # (m, n, n)
    drift: Floats  # (m, n), at the steady state
    Q: Floats
    P: Floats
    lag: Floats  # (), the outputs' time constant in closed loop, in samples
    per_output: Floats  # (n, ny): how the steady state moves with the reference
    slew: Floats  # (ny,): the quickest ramp that leaves room to spare
    axes: Floats  # (n, n): each column is a direction in which to tabulate the error
    pushes: Floats  # (n,): how far a mode moves the error along each, falling


def derive(
    operating: Operating, period: float, knobs: Knobs, cells: int
) -> tuple[Gains, Regions, Timing]:
    """The regulator for a switching ``period`` in samples, with at most ``cells`` in its table."""
    problem, energy = operating.problem, _energy_weights(operating.node_models)
    centres = operating.around[:, -1]
    found = [_design_region(operating, node, energy, knobs.damping) for node in centres]
    local = _Local(*map(np.array, zip(*found, strict=True)))
    driven = np.median(local.pushes / local.pushes[:, :1], axis=0) > 0.08
    loop, lag = _loop_gains(operating, local, period), float(np.max(local.lag))

    # Along the driven axes the table spans the ripple many times; along the rest, the whole lag.
    reach = _REACH if driven.sum() == 1 else _REACH * 2 // 3
    unit = local.pushes[:, :1] * max(1, period / 5)
    spans = (
        np.abs(np.linalg.solve(local.axes, local.per_output)) @ (1.5 * loop[:, 0]) + reach * unit
    )
    basis = local.axes * np.where(driven, reach * unit, spans)[:, None] / (POSITIONS // 2)
    distance = np.einsum(
        "cuvi,cij,cuvj->uv",
        *[apart := local.drift[:, :, None] - local.drift[:, None], local.P, apart],
    )
    distance = distance / distance.max() + 1e-6 * input_changes(problem.plant.u)
    model = _sparse_model(operating)
    doublings = np.log2(4 * np.abs(model[..., 1:]).max(axis=(0, 2)) + 1).astype(np.int64)
    gains = Gains(
        model=_fixed_rows(model, doublings[:, None]),
        model_doublings=doublings,
        estimator=_fixed(
            np.array([_estimator(operating, node, knobs.agility) for node in centres]),
            ESTIMATOR_DOUBLINGS,
        ),
        learning=_fixed(
            _learning(operating, local, period) * NOMINAL_INERTIA / ONE, LEARNING_DOUBLINGS
        ),
        inertia_limits=_fixed(_inertia_limits(operating), INERTIA_DOUBLINGS),
        regions=operating.regions.astype(np.int64),
        target=_fixed_rows(_targets(operating, local), TARGET_DOUBLINGS),
        to_position=_fixed(np.linalg.inv(basis) * 2**POSITION_PLACES / ONE, POSITION_DOUBLINGS),
        cell_of=_cells_of_positions(driven, cells / len(found)),
        linear=np.where(driven, POSITIONS // 2 * _LINEAR // reach << POSITION_PLACES, 2**30),
        loop=_fixed_loop(loop),
        nominal=np.clip(
            _fixed(operating.shares(operating.family.nominal[: len(operating.regions)])), 0, ONE - 1
        ),
        substitutes=np.argsort(distance, axis=1, kind="stable"),
        dues=np.zeros(distance.shape, np.int64),
    )
    price = local.pushes[:, 0] ** 2 * period**2 / 30  # a first guess
    horizon = int(
        np.clip(
            np.log(_MOST_SEQUENCES) / np.log(len(problem.plant.A)) + 1, 2, max(problem.horizon, 2)
        )
    )
    timing = Timing(horizon, int(min(16 * lag + 30 * period, 20_000)), int(1 / loop[:, 1].min()))
    # Far along an axis that is not driven, a cell's centre is no real state, and only the averaged
    # matrix gives a sensible answer there.
    A = local.modes_A if driven.all() else local.A[:, None].repeat(len(problem.plant.A), axis=1)
    return gains, Regions(A, local.drift, local.Q, local.P, price, basis), timing


def switching_dues(problem: Problem) -> Ints:
    """`Gains.dues`. Each switching adds to a debt, which time pays off at the allowed rate."""
    plant, limit = problem.plant, problem.max_switching_frequency
    if limit is None:
        return np.zeros((len(plant.u),) * 2, np.int64)
    periods = input_changes(plant.u) / (2 * plant.u.shape[1])
    return _fixed((periods - _PAID * limit * plant.sample_time) / _BURST * MOST_DEBT / ONE)


def _fixed(values: Floats, doublings: Ints | int = 32 - PLACES) -> Ints:
    """As 32-bit integers, for products that are doubled this many times; see `Gains`."""
    return np.round(np.clip(values * 2.0 ** (32 - doublings), 1 - 2**31, 2**31 - 1)).astype(
        np.int64
    )


def _fixed_rows(rows: Floats, doublings: Ints | int) -> Ints:
    """The same for rows that begin with a constant."""
    return np.concatenate([_fixed(rows[..., :1]), _fixed(rows[..., 1:], doublings)], axis=-1)


def _fixed_loop(loop: Floats) -> Ints:
    """The bounds that need not be exact become powers of two."""
    fixed = np.maximum(_fixed(loop), 2)
    fixed[:, [SMOOTHING, INTEGRAL]] = _fixed(loop[:, [SMOOTHING, INTEGRAL]], 0)
    fixed[:, [MOST_LAG, MOST_ERROR]] = 2 ** np.ceil(np.log2(fixed[:, [MOST_LAG, MOST_ERROR]]))
    return fixed


def _energy_weights(models: Floats) -> Floats:
    """Weights (n,) under which each pair of states acts equally on each other, as L and C are."""
    n = models.shape[-1] - 1
    coupling = np.abs(models[:, :, :n, 1:]).mean(axis=0).max(axis=0)
    strength = np.triu(np.sqrt(coupling * coupling.T), 1)
    rows, goals = [1e-3 * np.eye(n)], [np.zeros(n)]  # states that nothing ties count alike
    for i, j in zip(*np.nonzero(strength), strict=True):
        weight = strength[i, j] / strength.max()
        rows.append(weight * (np.eye(n)[[i]] - np.eye(n)[j]))
        goals.append(weight * np.log(coupling[[j], i] / coupling[i, j]))
    return np.exp(np.linalg.lstsq(np.vstack(rows), np.concatenate(goals))[0])


def _design_region(operating: Operating, node: int, energy: Floats, damping: float) -> _Local:
    """The terminal cost is that of the averaged plant under LQR, so a short horizon sees far."""
    n, model = len(energy), operating.node_models[node]
    x, duty = (part[node] for part in operating.steady)
    moves = model @ np.append(1, x)
    mean, drift = np.tensordot(duty, model[..., 1:], 1), moves[:, :n]
    A, C = np.eye(n) + mean[:n], mean[n:]
    seen = C / np.sqrt(np.maximum((C * C / energy).sum(axis=1, keepdims=True), 1e-300))
    Q = seen.T @ seen + damping * np.diag(energy)
    B = drift.T * np.sqrt(duty + 0.05)  # a mode that is hardly used has little to give up
    R = 2 * np.linalg.eigvalsh(B.T @ Q @ B)[-1] * np.eye(len(duty))
    try:
        P = solve_discrete_are(A * (1 - 1e-7), B, Q, R)
        root = np.linalg.cholesky(P)
    except (np.linalg.LinAlgError, ValueError):
        where = operating.family.describe(operating.values(operating.nodes[node]))
        raise NoSolutionError(
            f"[ranges]: at {where} the switches cannot hold the plant at its steady state; check "
            "that every state is damped or driven, and the signs in the equations"
        ) from None
    per_output, lead, slew = _follow(operating, x, duty, mean, moves)
    closed = A * (1 - 1e-7) - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    # The time in which an error in the outputs would add up to what it does, were it to stay.
    lag = np.abs(C @ np.linalg.solve(np.eye(n) - closed, per_output)).sum(axis=1).max()
    directions, pushes, _ = np.linalg.svd(root.T @ (drift - drift.mean(axis=0)).T)
    pushes = np.append(pushes, np.zeros(n))[:n] * np.sqrt(2)
    # The current that a ramp needs must be gone again within the time constant.
    braking = np.linalg.norm(root.T @ lead, axis=0) / max(pushes[0] * (1 - duty.max()), 1e-300)
    slew = np.minimum(
        slew, np.maximum(0.7 * max(lag, 3.0) / np.maximum(braking, 1e-300), slew / 20)
    )
    return _Local(
        A,
        np.eye(n) + model[:, :n, 1:],
        drift,
        Q,
        P,
        np.maximum(lag, 3.0),
        per_output,
        slew,
        np.linalg.solve(root.T, directions),
        pushes,
    )


def _follow(
    operating: Operating, x: Floats, duty: Floats, mean: Floats, moves: Floats
) -> tuple[Floats, Floats, Floats]:
    """How the state moves with the reference and with its slope; and the most that that may be."""
    n, ny, room = len(x), len(mean) - len(x), np.sqrt(duty + 0.01)
    system = np.block([[mean, moves.T * room], [np.zeros(n), room]])
    scale = np.maximum(np.abs(system).max(axis=1, keepdims=True), 1e-300)

    def solve(change: Floats, error: Floats) -> Floats:
        return np.linalg.lstsq(
            system / scale, np.vstack([change, error, np.zeros(ny)]) / scale, 1e-9
        )[0]

    per_output = solve(np.zeros((n, ny)), np.eye(ny))[:n]
    needed, allowed = solve(per_output, np.zeros((ny, ny))), constraints(operating.problem)
    clearance = allowed.h - allowed.H @ (operating.problem.lower + x * operating.extent)
    demand = np.abs(allowed.H * operating.extent @ needed[:n])
    spare = np.maximum(clearance.reshape(-1), 0.1 * np.abs(allowed.H) @ operating.extent)
    use = np.maximum((demand / spare[:, None]).max(axis=0), np.abs(needed[n:]).max(axis=0))
    return per_output, needed[:n], 0.6 / np.maximum(use, 1e-9)


def _loop_gains(operating: Operating, local: _Local, period: float) -> Floats:
    """The columns of `Gains.loop`."""
    n, models, (x, _) = len(operating.extent), operating.node_models, operating.steady
    moves = np.einsum("vuri,vi->vur", models, np.column_stack([np.ones(len(x)), x]))
    swing = np.abs(np.einsum("vuri,vui->vur", models[:, :, n:, 1:], moves[..., :n])).max(
        axis=(0, 1)
    )
    ripple = swing * period / 2 + np.ptp(moves[..., n:], axis=1).max(axis=0)
    lag, plants = (
        float(np.max(local.lag)),
        operating.family.plants(operating.family.with_nominal_parts(operating.family.corners())),
    )
    least = np.clip(np.abs(plants.reference).min(axis=0) / operating.size, 0.1, 1)
    smoothing = 1 / (lag / 2 + 1.5 * period)
    columns = [
        np.minimum(np.maximum(0.25, 2 * ripple), 8),
        np.minimum(1 / (14 * lag), local.slew.min(axis=0)),
        smoothing,
        np.minimum(np.maximum(0.015, ripple * period * smoothing), 1),
        _DEAD_BAND * least,
        1 / (4 * lag + 5 * period),
    ]
    return np.column_stack(np.broadcast_arrays(*columns))


def _sparse_model(operating: Operating) -> Floats:
    """`Gains.model`. Terms too small to matter are dropped, which saves their multiplications."""
    fit, n = operating.fitted_model, len(operating.extent)
    products = fit[1:, ..., 1:].transpose(1, 2, 0, 3).reshape(*fit.shape[1:3], -1)
    model = np.concatenate([fit[0], fit[1:, ..., 0].transpose(1, 2, 0), products], axis=2)
    x, conditions = operating.steady[0].mean(axis=0), len(fit) - 1
    step = np.abs(operating.node_models[:, :, :n] @ np.append(1, x)).max(axis=(0, 1))
    small = np.append(0.03 * step, np.full(len(operating.size), 1e-4))
    for c, i in np.ndindex(conditions, n):  # a dropped term leaves its mean behind
        weak = np.abs(column := model[..., 1 + n + conditions + c * n + i]).max(axis=0) < small
        model[:, weak, 1 + n + c] += column[:, weak] * x[i]
        column[:, weak] = 0
    for at, middle in enumerate([*x, *[0.5] * conditions], 1):
        weak = np.abs(model[..., at]).max(axis=0) < small
        model[:, weak, 0] += model[:, weak, at] * middle
        model[:, weak, at] = 0
    return model


def _estimator(operating: Operating, node: int, agility: float) -> Floats:
    """The gains (k, n) of one region: as quick as the noise and the tolerances allow."""
    n, family = len(operating.extent), operating.family
    x, duty = (part[node] for part in operating.steady)
    effect = (operating.fitted_model[1:, :, :n] @ np.append(1, x)).transpose(
        1, 2, 0
    ) * ~operating.is_set_point
    parts = operating.models(family.with_parts(operating.values(operating.nodes[[node]]))[0])
    unexplained = np.abs((parts - operating.node_models[node])[:, :, :n] @ np.append(1, x)).max(
        axis=0
    )
    doubt = _noise(operating) + duty @ unexplained / 4  # the inertias explain most of it
    left, strength, right = np.linalg.svd(
        np.tensordot(duty, effect, 1) / doubt[:, None], full_matrices=False
    )
    gain = (
        right.T
        * np.minimum(agility, 0.7 / np.maximum(strength, 1e-12))
        * (strength > 1e-6)
        @ left.T
        / doubt
    )
    # A condition that shows in only some modes must not be overcorrected in those.
    quickest = np.abs(np.einsum("ci,uic->uc", gain, effect)).max(axis=0, initial=0)
    gain /= np.maximum(quickest / 0.8, 1)[:, None]
    return np.where(
        np.abs(gain * doubt) > 0.02 * np.abs(gain * doubt).max(axis=1, keepdims=True), gain, 0
    )


def _noise(operating: Operating) -> Floats:
    """The most (n,) that errors of the hardware add to a measured change."""
    hardware = operating.problem.hardware
    reading = noise_bound(operating.problem) + (hardware.adc.gain / 2 if hardware.adc else 0)
    return (2 * reading + hardware.disturbance) / operating.extent


def _learning(operating: Operating, local: _Local, period: float) -> Floats:
    """`Gains.learning`: an inertia is learnt in some twenty switching periods, or more in noise."""
    duty = operating.steady[1][operating.around[:, -1]]
    return 1 / (
        20 * period * (np.einsum("cu,cui->ci", duty, np.abs(local.drift)) + 2 * _noise(operating))
    )


def _inertia_limits(operating: Operating) -> Floats:
    """How much (n, 2) the tolerances scale each state's equation as a whole."""
    family, n = operating.family, len(operating.extent)
    conditions = family.nominal[None, : family.conditions]
    nominal = operating.models(family.with_nominal_parts(conditions))[0, :, :n]
    parts = operating.models(family.with_parts(conditions)[0])[:, :, :n]
    scale = (parts * nominal).sum(axis=(1, 3)) / np.maximum(
        (parts * parts).sum(axis=(1, 3)), 1e-300
    )
    scale = np.where(np.abs(scale - 1).max(axis=0) > 0.01, scale, 1)
    return np.column_stack([np.clip(scale.min(axis=0), 0.3, 1), np.clip(scale.max(axis=0), 1, 2)])


def _targets(operating: Operating, local: _Local) -> Floats:
    """`Gains.target`. In a region, the steady state is taken as linear in the conditions."""
    nodes = np.column_stack([np.ones(len(operating.nodes)), operating.nodes])
    fits = [np.linalg.lstsq(nodes[own], operating.steady[0][own])[0].T for own in operating.around]
    return np.concatenate([fits, local.per_output], axis=2)


def _cells_of_positions(driven: Bools, most: float) -> Ints:
    """Cells that are finest in the middle, where the error lies in steady state."""
    counts = np.where(driven, 127, 7)
    while counts.prod() > most and counts.max() > 3:
        counts[np.argmax(counts * np.where(driven, 1, 12) * (counts > 1))] -= 2
    offset = np.arcsinh(8 * ((np.arange(POSITIONS) + 0.5) / (POSITIONS // 2) - 1)) / np.arcsinh(8)
    cells = np.floor(np.outer(counts, offset + 1) / 2)
    return np.array([np.unique(row, return_inverse=True)[1] for row in cells], np.int64)
