"""The bounds on cycles, held against gcc's code on an emulated Cortex-M4."""

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.codegen.generator import Claim
from lcmpc_explicit.controllers.nominal.counts import make_counts
from lcmpc_explicit.controllers.regulator.step.cycles import count_operations, price
from lcmpc_explicit.controllers.regulator.step.tree import Assignment, Node, local
from tests.export.cortex import Cortex
from tests.export.paths import longest_path
from tests.export.shapes import SHAPES, any_design, any_regulator, most_cycles, write_c
from tests.export.test_exports import STRICT, need, shell
from tests.support.kinds import kind_of

LEVELS = "-O2", "-Os"

# The right-hand column is each line's cycles, if r1 is not 0.
PRICED = """
    push {r4, r5, lr}     @ 4
    vpush {d8}            @ 3
    ldr r4, [r0]          @ 2
    ldr r5, [r0, #4]      @ 1
    ldrd r2, r3, [r0]     @ 3
    smlal r2, r3, r4, r5  @ 1
    cmp r1, #0            @ 1
    ite eq                @ 1
    moveq r4, #1          @ 1
    movne r4, #2          @ 1
    cbz r1, 1f            @ 1
    vdiv.f32 s0, s1, s2   @ 14
    vmla.f32 s0, s1, s2   @ 3
    udiv r4, r4, r1       @ 12
1:  str r4, [r0]          @ 1
    vpop {d8}             @ 3
    pop {r4, r5, pc}      @ 5
"""


@pytest.fixture(autouse=True)
def cross_compiler():
    need("arm-none-eabi-gcc")


def test_the_emulator_counts_by_its_rule(tmp_path):
    lines = [line.split("@") for line in PRICED.strip().splitlines()]
    code = "".join(f'"{text}\\n"' for text, _ in lines)
    (tmp_path / "lcmpc.c").write_text(f"__attribute__((naked)) void f(void) {{ __asm__({code}); }}")
    cortex, total = Cortex(tmp_path), sum(int(cycles) for _, cycles in lines)
    cortex.call("f", [0], 1)
    assert (cortex.cycles, cortex.instructions, cortex.skipped) == (total, len(lines) - 1, 1)
    cortex.call("f", [0], 0)
    assert cortex.cycles == total - (14 + 3 + 12) + 1
    assert longest_path(cortex, "f") == total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "n"), [(100, 1), (101, 2), (1009, 2), (103, 3), (104, 4), (105, 9)]
)
def test_the_bound_holds_for_controllers_of_any_shape(tmp_path, seed, n):
    rng = np.random.default_rng(seed)
    design = any_design(rng, n)
    for name, make in SHAPES.items():
        generator = make(rng, design)
        write_c(generator, tmp_path)
        runs = 1 if name == "guarded" else 24
        most = max(most_cycles(generator, Cortex(tmp_path, o), rng, runs) for o in LEVELS)
        assert most <= generator.cycles(), name
        # gcc drops those branches of a random tree that no cell reaches.
        assert n == 1 or name == "tree" or generator.cycles() <= 1.6 * most, name


@pytest.mark.slow
@pytest.mark.parametrize("max_bytes", [None, 2000])
def test_the_bound_is_near_the_longest_walk_through_a_real_tree(table_of, tmp_path, max_bytes):
    table = table_of("buck-boost")
    export = lc.export_table(table, tmp_path, max_bytes=max_bytes)
    assert ("goto" in (tmp_path / "lcmpc.c").read_text()) == (max_bytes is None)
    kind = kind_of(table, "tree", max_bytes)
    assert kind.timing.cycles == export.cycles
    most = max(longest_walk(kind, Cortex(tmp_path, level)) for level in LEVELS)
    assert most <= export.cycles <= 1.3 * most
    assert kind_of(table, "certified").timing.cycles < most  # a warning names it as quicker


def longest_walk(kind, cortex):
    """The most cycles over one cell of each path through the tree."""
    tree, counts, most = kind.tree, make_counts(kind.law), 0

    def cells(link, low, high):
        if link < tree.codes:
            yield (low + high) // 2
            return
        node = link - tree.codes
        along, threshold = np.arange(len(low)) == tree.axis[node], tree.threshold[node]
        left, right = tree.children[node]
        yield from cells(left, low, np.where(along, np.minimum(high, threshold), high))
        yield from cells(right, np.where(along, np.maximum(low, threshold + 1), low), high)

    last = np.array(tree.grid.cells) - 1
    for phase, root in enumerate(tree.roots):
        x = tree.grid.centers(np.array(list(cells(root, 0 * last, last))))
        for reading in np.round((x - counts.offset) / counts.gain).astype("i4"):
            cortex.init(phase)
            cortex.control("lcmpc_control", reading, 0)
            most = max(most, cortex.cycles)
    return most


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_bound_holds_for_a_regulator_of_any_shape(tmp_path, seed):
    generator = any_regulator(np.random.default_rng(seed))
    (tmp_path / "selftest").mkdir()
    for name, text in generator.sources("c", "lcmpc", Claim()).files.items():
        (tmp_path / name).write_text(text)
    most = max(longest_path(Cortex(tmp_path, level), "lcmpc_control") for level in LEVELS)
    assert most <= generator.cycles() <= 1.25 * most
    shell(tmp_path, "cc", *STRICT, "lcmpc.c", "selftest/lcmpc_selftest.c", "-o", "test")
    shell(tmp_path, "./test")


def test_an_unknown_operation_has_no_price():
    with pytest.raises(KeyError, match="root"):
        price(count_operations([Assignment(local("y"), Node("root", (local("x"),)))]))
