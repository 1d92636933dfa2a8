"""The kinds of controller, each in a folder of its own. kind.py says what a kind provides."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lcmpc_explicit.controllers.kind import Kind

# Each kind's class, in the order in which they are built. They are named and not imported, so that
# `lcmpc --help` can list them at once.
KINDS = {
    "certified": "lcmpc_explicit.controllers.grid.kind:CertifiedKind",
    "tree": "lcmpc_explicit.controllers.tree.kind:TreeKind",
    "block": "lcmpc_explicit.controllers.block.kind:BlockKind",
    "regulator": "lcmpc_explicit.controllers.regulator.kind:RegulatorKind",
    "guarded": "lcmpc_explicit.controllers.guarded.kind:GuardedKind",
    "nearest": "lcmpc_explicit.controllers.grid.kind:NearestKind",
}


def kind_class(name: str) -> "type[Kind]":
    """The class of the kind with this name."""
    return pkgutil.resolve_name(KINDS[name])
