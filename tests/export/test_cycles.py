"""The bounds on cycles, held against gcc's code on an emulated Cortex-M4."""

import numpy as np
import pytest

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.nominal.counts import make_counts
from lcmpc_explicit.controllers.regulator.step.cycles import CALL_CYCLES, stage_cycles
from tests.export.cortex import Cortex
from tests.export.paths import longest_path
from tests.export.shapes import SHAPES, any_design, most_cycles, write_c
from tests.export.test_exports import need
from tests.kinds import kind_of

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


def any_stages(rng):
    """Stages in the manner of a regulator's, which end by storing each value that is left over."""
    kept = [f"state->k{i}" for i in range(rng.integers(9, 14))]
    values, unused, gains = list(kept), [], iter(range(1000))

    def value():
        return unused.pop(rng.integers(len(unused))) if unused else rng.choice(values)

    def dot():
        terms = (f"(int64_t)gain[{next(gains)}] * {value()}" for _ in range(rng.integers(1, 6)))
        return f"high({' + '.join(terms)}) * {2 ** rng.integers(1, 9)}"

    def limit():
        return rng.choice([2 ** rng.integers(8, 25), rng.integers(1000, 2**24)])

    forms = [
        lambda: f"{dot()} + gain[{next(gains)}]",
        lambda: f"{value()} - {dot()}",
        lambda: f"clamp({value()} + {dot()}, -{(most := limit())}, {most - 1})",
        lambda: f"{value()} < {limit()} && {value()} != 0 ? {value()} - {value()} : {dot()}",
        lambda: f"state->k0 ? clamp({value()} - {value()}, -4096, 4095) : 0",
        lambda: f"table[clamp({value()} >> 9, 0, 63) * 3 + ({value()} >> 30)]",
    ]
    stages = []
    for k in range(rng.integers(3, 9)):
        names = [*(f"v{k}_{i}" for i in range(rng.integers(1, 4))), kept[k + 1]]
        stages.append({name: forms[rng.integers(len(forms))]() for name in names})
        values += names[:-1]
        unused += names
    return [*stages, {kept[0]: " + ".join([kept[0], *unused])}]


def write_stages(stages, folder):
    lines = (
        f"{'' if '->' in name else 'int32_t '}{name} = {value};"
        for stage in stages
        for name, value in stage.items()
    )
    (folder / "lcmpc.c").write_text(f"""
        #include <stdint.h>
        #define high(sum) ((int32_t)((sum) >> 32))
        static inline int32_t clamp(int32_t value, int32_t least, int32_t most)
        {{ return value < least ? least : value > most ? most : value; }}
        typedef struct {{ int32_t {", ".join(f"k{i}" for i in range(14))}; }} memory;
        static const uint16_t table[200] = {{3, 1, 4}};
        void step(memory *restrict state, const int32_t *restrict gain) {{ {" ".join(lines)} }}
    """)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_bound_on_stages_holds_on_every_path(tmp_path, seed):
    stages = any_stages(np.random.default_rng(seed))
    write_stages(stages, tmp_path)
    most = max(longest_path(Cortex(tmp_path, level), "step") for level in LEVELS)
    assert most <= CALL_CYCLES + stage_cycles(stages)


def test_a_stage_with_an_unknown_function_is_refused():
    with pytest.raises(ValueError, match="'root'"):
        stage_cycles([{"y": "root(x) + 1"}])
