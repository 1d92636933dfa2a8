"""Switch off each check of the checkers in turn: `python -m scripts.mutants [WORD]...`.

scripts/mutations.py lists the checks, each with the test that holds it. For each one, a forked
child imports the package with that one edit, made in memory, and runs that one test. The test must
fail because the checker has passed a false proof or stated a false figure; otherwise the check is
a survivor, and the exit status is 1. With words, only the checks whose line holds them all are run.
"""

import ast
import functools
import importlib
import os
import re
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path

import pytest

from scripts.mutations import MUTATIONS, UNISOLATED

ROOT = Path(__file__).parents[1]
PACKAGE = "lcmpc_explicit"
# What became of a test. These are also the exit statuses of the child that ran it.
PASSED, FALSE_CLAIM, FAILED_OTHERWISE, NOT_RUN = 0, 10, 11, 12


def source_of(module):
    return (ROOT / f"{module.replace('.', '/')}.py").read_text("utf-8")


@functools.cache
def requirements(source):
    """The statements that call ``require`` or ``_require``, as the span of each in the text."""
    starts = [0, *(found.end() for found in re.finditer("\n", source))]
    return [
        (starts[node.lineno - 1] + node.col_offset, starts[node.end_lineno] - 1)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Expr)
        and isinstance(node.value, ast.Call)
        and ast.unparse(node.value.func).endswith("require")
    ]


def locate(mutation):
    """The span of the module's text that is replaced. Line breaks and indents do not count."""
    source = source_of(mutation.module)
    pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", mutation.old)))
    spans = [found.span() for found in re.finditer(pattern, source)]
    if mutation.new is None:
        spans = [
            (first, last)
            for first, last in requirements(source)
            if any(first <= start < last for start, _ in spans)
        ]
    if len(spans) != 1:
        raise LookupError(
            f"{mutation.check}: {mutation.old!r} matches {len(spans)} places in "
            f"{mutation.module}, and must match one; update scripts/mutations.py"
        )
    return spans[0]


def mutated(mutation):
    """The module's code with the check switched off."""
    source, (first, last) = source_of(mutation.module), locate(mutation)
    new = "pass" if mutation.new is None else mutation.new
    return compile(source[:first] + new + source[last:], mutation.module, "exec")


class Importer:
    """Gives one module other code than that of its file."""

    def __init__(self, module, code):
        self.module, self.code = module, code

    def find_spec(self, name, path, target=None):
        if name != self.module:
            return None
        spec = PathFinder.find_spec(name, path)
        spec.loader = SourceFileLoader(name, spec.origin)
        spec.loader.get_code = lambda _: self.code
        return spec


class Outcome:
    """A pytest plugin that notes how the tests ended."""

    status = NOT_RUN

    def pytest_runtest_makereport(self, call):
        if call.when != "call" or self.status not in (NOT_RUN, PASSED):
            return
        if call.excinfo is None:
            self.status = PASSED
        else:
            false = call.excinfo.typename == "FalseClaimError"
            self.status = FALSE_CLAIM if false else FAILED_OTHERWISE


def run_tests(tests, mutation=None):
    """Run these tests in a child process, and return what became of them."""
    code = mutation and mutated(mutation)
    sys.stdout.flush()
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    outcome = Outcome()
    try:
        if mutation:
            sys.meta_path.insert(0, Importer(mutation.module, code))
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        options = ["--noconftest", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
        pytest.main([*options, *(str(ROOT / test) for test in tests)], [outcome])
    finally:
        os._exit(outcome.status)


def import_libraries():
    """Import once what the children need, and forget our own modules, which they import anew."""
    for name in ("scipy.interpolate", "scipy.ndimage", *{one.module for one in MUTATIONS}):
        importlib.import_module(name)
    for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
        del sys.modules[name]


def judge(mutation):
    """Whether the test catches this mutation, and a remark for its line."""
    status = run_tests([mutation.test], mutation)
    if status == FAILED_OTHERWISE and mutation.backed_by:  # then only the cause can change
        return True, f" (backed by {mutation.backed_by})"
    remarks = {FALSE_CLAIM: "", PASSED: " still passes", FAILED_OTHERWISE: " fails another way"}
    return status == FALSE_CLAIM, remarks.get(status, " did not run")


def main(words):
    chosen = [one for one in MUTATIONS if all(w in f"{one.check} {one.test}" for w in words)]
    if not chosen:
        sys.exit(f"no check's line holds {' and '.join(words)}")
    for mutation in chosen:
        locate(mutation)
    import_libraries()
    if run_tests(sorted({one.test for one in chosen})) != PASSED:
        sys.exit("the tests do not pass with every check in place; run `scripts/test`")
    survivors = 0
    for mutation in chosen:
        caught, note = judge(mutation)
        survivors += not caught
        name = mutation.test.rpartition(":")[2]
        print(f"{'caught  ' if caught else 'SURVIVED'}  {mutation.check}: {name}{note}")
    if not words:
        print("\nNot switched off, because no false proof can isolate them:")
        print(*(f"  {what}: {reason}" for what, reason in UNISOLATED.items()), sep="\n")
    print(f"\n{len(chosen)} checks switched off, {survivors} survived")
    sys.exit(survivors > 0)


if __name__ == "__main__":
    main(sys.argv[1:])
