"""Proven upper bounds on linear functions over polytopes, thousands at a time.

A design asks for up to a million linear programs in a handful of variables. A general solver
spends a millisecond on setting each one up, so a dual simplex method runs here on all of them at
once. Its answer does not rest on its pivoting: any multipliers y >= 0 give

    d'x = y'Hx + (d - H'y)'x <= y'h + (the largest value of (d - H'y)'x over the box),

and that right-hand side, with an allowance for rounding, is what is returned.
"""

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints

_ROUNDING = 4 * np.finfo(np.float64).eps
_VIOLATION = 1e-14
_PIVOT = 1e-12
#: Rows times directions in one batch, which bounds the memory.
_BLOCK = 1 << 19


def support(
    H: Floats,
    h: Floats,
    directions: Floats,
    box: tuple[Floats, Floats],
    *,
    without: Ints | None = None,
) -> Floats:
    """Bound ``d @ x`` from above over ``{x in box: H x <= h}``; tight up to rounding.

    Parameters
    ----------
    H, h : (r, n) and (r,) arrays, or (B, r, n) and (B, r) for B polytopes
    directions : (K, n) array
    box : two (n,) arrays
        The lower and the upper corner.
    without : (K,) array, optional
        For each direction, a row to leave out.

    Returns
    -------
    (K,) or (B, K) array
        Minus infinity where the polytope is proven empty.
    """
    if H.ndim == 2:
        return support(H[None], h[None], directions, box, without=without)[0]
    block = max(_BLOCK // (h.size + 1), 64)
    if len(directions) > block:
        parts = [slice(start, start + block) for start in range(0, len(directions), block)]
        bounds = []
        for part in parts:
            skipped = None if without is None else without[part]
            bounds.append(support(H, h, directions[part], box, without=skipped))
        return np.hstack(bounds)
    middle, half = (box[1] + box[0]) / 2, (box[1] - box[0]) / 2
    count, _, n = H.shape
    rows = H * half
    length = np.linalg.norm(rows, axis=2)
    length[length == 0] = 1
    # An offset beyond n in size means "the whole box" or "none of it", whatever its value.
    offsets = np.clip(h - H @ middle, -(n + 1) * length, (n + 1) * length) / length
    faces = np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
    rows = np.concatenate([faces, rows / length[..., None]], axis=1)
    offsets = np.concatenate([np.ones((count, 2 * n)), offsets], axis=1)
    size = np.linalg.norm(directions * half, axis=1)
    size[size == 0] = 1
    bound = _dual_simplex(rows, offsets, directions * half / size[:, None], without)
    return bound * size + directions @ middle


def _dual_simplex(rows: Floats, offsets: Floats, goals: Floats, without: Ints | None) -> Floats:
    """Do the work of `support` in the unit box, whose faces are the first 2n rows."""
    count, (K, n) = len(rows), goals.shape
    owner, column = np.divmod(np.arange(count * K), max(K, 1))
    goal = goals[column]
    # The corner of the box that lies furthest along the goal is a dual feasible start.
    basis = np.arange(n) + n * (goal < 0)
    weights = np.abs(goal)
    x = np.where(goal < 0, -1.0, 1.0)
    empty = np.zeros(count, dtype=bool)
    active = np.arange(count * K)
    for _ in range(60 + 30 * n):
        if count == 1:
            excess = x[active] @ rows[0].T - offsets[0]
        else:
            excess = x.reshape(count, K, n) @ rows.transpose(0, 2, 1) - offsets[:, None]
            excess = excess.reshape(count * K, rows.shape[1])[active]
        each = np.arange(len(active))
        if without is not None:
            excess[each, 2 * n + without[column[active]]] = 0
        entering = excess.argmax(axis=1)
        violated = excess[each, entering] > _VIOLATION
        active, entering = active[violated], entering[violated]
        if not len(active):
            break
        who = owner[active]
        try:
            tight = rows[who[:, None], basis[active]]
            mix = np.linalg.solve(tight.transpose(0, 2, 1), rows[who, entering, :, None])[..., 0]
            usable = mix > _PIVOT * np.abs(mix).max(axis=1, keepdims=True)
            stuck = ~usable.any(axis=1)
            if stuck.any():
                # No row can leave: the multipliers of this ray show that 0 <= a negative number.
                ray = np.column_stack([np.maximum(-mix[stuck], 0), np.ones(stuck.sum())])
                used = who[stuck, None], np.column_stack([basis[active[stuck]], entering[stuck]])
                proven = _dual_bound(rows[used], offsets[used], ray, np.zeros(n)) < 0
                if without is None:
                    empty[who[stuck][proven]] = True
                go = ~stuck & ~empty[who]
                active, entering, who = active[go], entering[go], who[go]
                mix, usable = mix[go], usable[go]
            # The small addend breaks ties in favour of the largest pivot.
            ratio = np.where(usable, (weights[active] + 1e-16) / np.where(usable, mix, 1), np.inf)
            leaving = ratio.argmin(axis=1)
            step = weights[active, leaving] / mix[np.arange(len(active)), leaving]
            weights[active] = np.maximum(weights[active] - step[:, None] * mix, 0)
            weights[active, leaving] = step
            basis[active, leaving] = entering
            used = who[:, None], basis[active]
            x[active] = np.linalg.solve(rows[used], offsets[used][..., None])[..., 0]
        except np.linalg.LinAlgError:
            break  # The multipliers so far still give a bound, only a looser one.
    used = owner[:, None], basis
    bound = _dual_bound(rows[used], offsets[used], weights, goal).reshape(count, K)
    return np.where(empty[:, None], -np.inf, bound)


def _dual_bound(rows: Floats, offsets: Floats, weights: Floats, goal: Floats) -> Floats:
    """Evaluate the bound of the module's docstring in the unit box."""
    residual = goal - np.einsum("kr,krn->kn", weights, rows)
    allowance = _ROUNDING * rows.shape[2] * (1 + weights.sum(axis=1))
    return np.sum(weights * offsets, axis=1) + np.abs(residual).sum(axis=1) + allowance


def essential_rows(H: Floats, h: Floats, box: tuple[Floats, Floats], tolerance: float) -> Bools:
    """Mark rows (r,) of ``H x <= h`` that, within the box, imply the rest up to the tolerance."""
    keep = support(H, h, H, box, without=np.arange(len(h))) > h + tolerance
    # Rows that nearly coincide excuse each other, so some of them have to come back.
    missing = np.flatnonzero(~keep)
    while len(missing):
        excess = support(H[keep], h[keep], H[missing], box) - h[missing]
        missing, excess = missing[excess > tolerance], excess[excess > tolerance]
        if len(missing):
            keep[missing[excess.argmax()]] = True
            missing = np.delete(missing, excess.argmax())
    return keep
