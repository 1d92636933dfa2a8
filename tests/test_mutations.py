"""The list of `python -m scripts.mutants` keeps up with the checkers and with their tests."""

import pytest

from scripts import mutants
from scripts.mutations import CHECKER, MUTATIONS


def test_every_mutation_applies_and_names_a_test():
    for mutation in MUTATIONS:
        mutants.mutated(mutation)
        file, name = mutation.test.split("::")
        assert f"def {name}(" in (mutants.ROOT / file).read_text("utf-8"), mutation.check


def test_every_requirement_is_switched_off_by_some_mutation():
    dropped = {(one.module, mutants.locate(one)) for one in MUTATIONS}
    for module in {one.module for one in MUTATIONS}:
        source = mutants.source_of(module)
        for first, last in mutants.requirements(source):
            assert (module, (first, last)) in dropped, f"no mutation drops {source[first:last]}"


@pytest.mark.parametrize(("old", "count"), [("no such text", "0"), ("self.half", r"\d+")])
def test_a_text_that_does_not_match_one_place_is_an_error(old, count):
    with pytest.raises(LookupError, match=f"matches {count} places"):
        mutants.locate(MUTATIONS[0]._replace(module=CHECKER, old=old, new=""))
