"""The ``[conduction]`` section: what must hold of the state for a mode's equations to be true."""

import re
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import frozen, shown
from lcmpc_explicit.problem.file.expression import Scope
from lcmpc_explicit.problem.file.text import named_entries
from lcmpc_explicit.problem.limits import MAX_CONDUCTION
from lcmpc_explicit.problem.plant import Plant


def read_conduction(value: object) -> Mapping[str, str]:
    """Return each condition's inequality, by its name."""
    example = 'as in "D1 conducts" = "(1 - s)*iL >= 0"'
    meaning = f"to inequalities, {example}"
    found = named_entries(value, "[conduction]", "conditions", MAX_CONDUCTION, meaning)
    for name, text in found.items():
        if not (isinstance(text, str) and len(_sides(text)) == 3):
            raise InputError(
                f"[conduction] {name}: {shown(text)} must hold exactly one >= or <=, {example}"
            )
    return MappingProxyType(found)


def _sides(inequality: str) -> list[str]:
    return re.split(r"([<>]=?|[≤≥])", inequality)


def excess_of(inequality: str) -> str:
    """Return the expression that is at most 0 where the inequality holds."""
    left, sign, right = (part.strip() for part in _sides(inequality))
    return f"({left}) - ({right})" if sign[0] in "<≤" else f"({right}) - ({left})"


def conduction_rows(
    conduction: Mapping[str, str], plant: Plant, parameters: Mapping[str, float]
) -> Floats:
    """Return ``F`` (m, k, n + 1): mode u needs ``F[u] @ [x, 1] <= 0``."""
    rows = np.zeros((len(plant.u), len(conduction), len(plant.states) + 1))
    for u, inputs in enumerate(plant.u.tolist()):
        values = {**parameters, **dict(zip(plant.inputs, inputs, strict=True))}
        for k, (name, text) in enumerate(conduction.items()):
            scope, where = Scope(values, states=plant.states), f"[conduction] {name}"
            for side in _sides(text)[::2]:  # so that an error quotes what was written
                scope.evaluate(side.strip(), where)
            form = scope.evaluate(excess_of(text), where)
            rows[u, k] = [*form.slope[:-1], form.offset]
            if form.offset > 0 and not form.slope.any():
                raise InputError(
                    f"{where}: {shown(text)} holds at no state in mode {u}; multiply both sides "
                    "by a factor that is 0 in the modes that it is not about"
                )
    return frozen(rows)


def breaks_conduction(
    rows: Floats, before: Floats, after: Floats, mode: Ints | tuple[Ints, Ints]
) -> Bools:
    """Tell which samples break one of ``rows[mode]`` (..., k, n + 1) at their start or end."""
    own = rows[mode]
    values = (np.einsum("...kn,...n->...k", own[..., :-1], x) for x in (before, after))
    return np.asarray((np.maximum(*values) + own[..., -1] > 0).any(axis=-1))
