"""The figures of a proven controller for the nominal plant. docs/table-format.md defines each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.words import describe_cost, describe_distance, describe_excess
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.sampling import draw_feasible
from lcmpc_explicit.exact.solver import Solver

_DRAWS = 10_000  # the random states from which a coverage is estimated
# In `Performance.loss`, a state without a proof counts as if it had this cost ratio. A proven state
# is charged less than that, however high its cost ratio is.
_UNPROVEN_LOSS = 4
_MOST_PROVEN_LOSS = 3.0


@dataclass(frozen=True)
class TreeSize:
    """How large a tree is, and the budget that it was fitted to."""

    nodes: int
    depth: int
    bytes: int
    max_bytes: int | None


@dataclass(frozen=True)
class ProofFigures:
    """What one proven controller achieves."""

    coverage: float
    cost_ratio: float | None
    cost_ratio_error: float | None
    basin: float
    feasible_cells: int
    changed_cells: int
    extended_cells: int
    max_steps: int
    distance: list[float]
    excess: dict[str, float] | None
    rejected: str | None
    size: TreeSize | None = None
    length: int | None = None  # the samples in a block; None for the other kinds

    @property
    def performance(self) -> Performance:
        return Performance(self.coverage, self.cost_ratio)

    @property
    def budget(self) -> int | None:
        """The flash that it was fitted to, if the user gave one."""
        return self.size.max_bytes if self.size else None

    def to_dict(self) -> dict[str, Any]:
        """The flat form that is stored."""
        data = asdict(self)
        size, length = data.pop("size"), data.pop("length")
        return data | (size or {}) | ({"length": length} if length else {})

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> ProofFigures:
        """Read the stored form; a figure that an older format lacks is None."""

        def values(kind: Any) -> dict[str, Any]:
            return {field.name: data.get(field.name) for field in fields(kind)}

        size = TreeSize(**values(TreeSize)) if "nodes" in data else None
        return replace(cls(**values(cls)), size=size)


@dataclass(frozen=True)
class Performance:
    """The proven share of the feasible set, and the closed-loop cost over exact MPC's."""

    coverage: float
    cost_ratio: float | None = None  # None where nothing is proven
    cost_ratio_error: float | None = None  # see `ratio_of_sums`

    @property
    def loss(self) -> float:
        """One figure by which to rank controllers; less is better.

        At a cost ratio near 1, losing 1 % of coverage is as bad as costing about 3 % more.
        """
        proven_loss = min(self.cost_ratio or 1.0, _MOST_PROVEN_LOSS)
        return _UNPROVEN_LOSS * (1 - self.coverage) + proven_loss * self.coverage


def ratio_of_sums(cost: Floats, exact: Floats) -> tuple[float | None, float | None]:
    """The cost ratio of the runs that finished, and the half width of its 95 % interval.

    The ratio is linearised about the two means (the delta method). The interval then follows from
    Student's t distribution, whose 97.5 % point leaves 2.5 % on each side.
    """
    from scipy.special import stdtrit

    finished = np.isfinite(cost + exact)
    cost, exact = cost[finished], exact[finished]
    count = int(finished.sum())
    if not exact.sum():
        return None, None
    ratio = float(cost.sum() / exact.sum())
    if count < 2:
        return ratio, None
    spread = np.std((cost - ratio * exact) / exact.mean(), ddof=1)
    return ratio, float(stdtrit(count - 1, 0.975) * spread / math.sqrt(count))


def proven_figures(check: ProofCheck) -> dict[str, Any]:
    """Those fields of `ProofFigures` that the checker works out."""
    distance = list(check.distance or ())
    return {"max_steps": check.max_steps or 0, "distance": distance, "excess": check.excess}


def figures_in(attributes: Mapping[str, Any], kind: str) -> ProofFigures | None:
    """The figures of this kind among a table's attributes, if it has any."""
    return ProofFigures.from_dict(attributes[kind]) if kind in attributes else None


def proof_rows(design: Design, figures: ProofFigures) -> list[tuple[str, str]]:
    """The lines of ``lcmpc info``."""
    changed, beyond = figures.changed_cells, figures.extended_cells
    share = changed / max(figures.feasible_cells, 1)
    rows = [
        ("proven", f"{figures.coverage:.2%} of the feasible set, and {beyond:,} cells beyond it"),
        ("changed", f"{changed:,} cells ({share:.2%} of the feasible ones)"),
    ]
    if figures.length:
        rows = [
            ("proven", f"{figures.coverage:.2%} of the feasible set"),
            ("lookup", f"every {figures.length} samples"),
        ]
    if figures.cost_ratio is not None:
        rows += [
            ("cost", describe_cost(figures.cost_ratio, figures.cost_ratio_error)),
            ("excess", describe_excess(figures.excess)),
        ]
    if any(figures.distance):
        within = describe_distance(design.problem, figures.distance)
        rows.append(("ends within", f"{within} of the cycle, from step {figures.max_steps:,} on"))
    elif figures.cost_ratio is not None:
        rows.append(("core", f"reached within {figures.max_steps:,} steps"))
    if size := figures.size:
        flash = f"at most {size.bytes:,} bytes of flash"
        rows.append(("size", f"{flash}; {size.nodes:,} nodes, depth {size.depth}"))
    return rows


def feasible_starts(solver: Solver) -> tuple[Floats, Ints]:
    """Uniform MPC-feasible states and their phases. Every coverage is measured at these."""
    count = _DRAWS // 4 if solver.is_slow else _DRAWS
    return draw_feasible(solver, count, np.random.default_rng(1))
