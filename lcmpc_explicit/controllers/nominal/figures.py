"""The figures that are stored beside the arrays. docs/table-format.md defines each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

from lcmpc_explicit.controllers.block.proof import BlockProof
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.regulator.regulator import Regulator
from lcmpc_explicit.controllers.tree.tree import Tree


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
    length: int | None = None  # of a block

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


class CheckedTree(NamedTuple):
    """A tree with a proof that the checker has passed."""

    tree: Tree
    proof: Proof
    figures: ProofFigures


class CheckedBlocks(NamedTuple):
    """The same for a block controller."""

    proof: BlockProof
    figures: ProofFigures


@dataclass(frozen=True)
class BuildFigures:
    """The work of the run that finished a table; ``seconds`` has an entry for each step."""

    solves: int
    chunks: int
    resumed_chunks: int
    seconds: dict[str, float]


@dataclass(frozen=True)
class RegulatorFigures:
    """What the build found of a regulator. The first two are proven, the next three simulated."""

    coverage: float
    excess: dict[str, float] | None
    mean_error: list[float]
    ripple: list[float]
    switching_frequency: float
    bytes: int
    max_bytes: int | None
    shield_warnings: list[str]


class CheckedRegulator(NamedTuple):
    """A regulator whose shield the checker has passed."""

    regulator: Regulator
    figures: RegulatorFigures
