"""The controllers of a stored table, and which of them a user gets by default."""

import enum

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.controllers import KINDS, kind_class
from lcmpc_explicit.controllers.kind import Kind
from lcmpc_explicit.controllers.recommendation import recommended_kind, why_none
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.problem import is_regulated
from lcmpc_explicit.store.reader import Store


class Purpose(enum.Enum):
    """What a controller is wanted for. That decides the default, for a problem without ranges."""

    RUN = "certified"
    EXPORT = "tree"
    INSPECT = "nearest"  # only for a table that stores no proof; any other takes that of RUN


class Catalog:
    """Makes each controller once."""

    def __init__(self, store: Store) -> None:
        self.store, self._site = store, Site.of_table(store)
        self._made: dict[tuple[str, int | None], Kind] = {}

    @property
    def kinds(self) -> list[Kind]:
        """One of each kind that the table can give. None reads its arrays before it is used."""
        names = (name for name in KINDS if self.store.cells or not kind_class(name).needs_search)
        return [self.kind(name) for name in names]

    @property
    def serving(self) -> list[Kind]:
        """The stored kinds that serve the whole problem."""
        has_ranges = is_regulated(self.store.design.problem)
        return [kind for kind in self.kinds if kind.is_stored and kind.covers_ranges == has_ranges]

    def kind(
        self, name: str | None, max_bytes: int | None = None, purpose: Purpose = Purpose.INSPECT
    ) -> Kind:
        """The controller with this name, the "recommended" one, or with None the default."""
        name = self._recommended() if name == "recommended" else name or self._default(purpose)
        if name not in KINDS:
            known = ", ".join([*KINDS, "recommended"])
            raise InputError(f"controller: {name!r} is unknown; use one of {known}")
        if kind_class(name).needs_search:
            self.store.require_search(f"the controller {name}")
        if max_bytes is not None and not kind_class(name).is_sized:
            raise InputError("max_bytes: only a tree, a block or a regulator can be sized; drop it")
        key = name, None if max_bytes is None else require_count(max_bytes, "max_bytes")
        if key not in self._made:
            self._made[key] = kind_class(name)(self.store, self._site, key[1])
        return self._made[key]

    def _default(self, purpose: Purpose) -> str:
        if purpose is Purpose.INSPECT and not self.serving:
            return purpose.value
        if is_regulated(self.store.design.problem):
            return "regulator"
        return Purpose.RUN.value if purpose is Purpose.INSPECT else purpose.value

    def _recommended(self) -> str:
        if (kind := recommended_kind(self.serving)) is None:
            raise NoSolutionError(
                f"no controller of {self.store.location} is recommended, as "
                f"{why_none(self.serving)}"
            )
        return kind.name
