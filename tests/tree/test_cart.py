import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lcmpc_explicit.controllers.tree import cart
from lcmpc_explicit.controllers.tree.cart import Targets, depth_limit, fit_tree
from lcmpc_explicit.controllers.tree.samples import CellMerger
from lcmpc_explicit.geometry.grid import Grid

SEEDS = st.integers(0, 2**32)
SHAPES = st.sampled_from([(1,), (70,), (1, 9), (33, 20), (16, 16), (9, 4, 11), (3, 5, 4, 6)])


def grid_of(shape):
    return Grid(np.zeros(len(shape)), np.ones(len(shape)), shape)


def random_map(rng, shape, codes, noise):
    """Regions with slanted boundaries, in which a share of the cells has a random label."""
    points = np.indices(shape).reshape(len(shape), -1).T / shape
    label = np.linalg.norm(points[:, None] - rng.random((codes, len(shape))), axis=2).argmin(axis=1)
    return np.where(rng.random(len(label)) < noise, rng.integers(codes, size=len(label)), label)


def only(label, codes):
    return np.where(label[:, None] == np.arange(codes), 0, np.inf)


def fit(shape, phases, node_cost=0.0, jobs=1):
    codes = phases[0].loss.shape[1]
    return fit_tree(grid_of(shape), codes, len(phases), phases.__getitem__, node_cost, jobs)


@settings(max_examples=60, deadline=None)
@given(
    SEEDS,
    SHAPES,
    st.sampled_from([1, 2, 5, 30]),
    st.sampled_from([0, 0.02, 1]),
    st.sampled_from([0, 0.5, 1e6]),
    st.booleans(),
)
def test_every_answer_is_permitted_for_any_number_of_jobs(
    seed, shape, codes, noise, node_cost, is_weighted
):
    rng, phases = np.random.default_rng(seed), []
    for _ in range(2):
        label = random_map(rng, shape, codes, noise)
        loss = rng.random((len(label), codes))
        loss += np.where(rng.random(loss.shape) < rng.random(), 0, only(label, codes))
        # Weights that are far apart, or 0, make CART overlook cells.
        weight = 10.0 ** rng.integers(-20, 1, len(label)) * rng.integers(2, size=len(label))
        phases.append(Targets(label, loss, weight if is_weighted else None))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cart, "_USUAL_DEPTH", 0)  # so that the limit binds on these small grids
        tree, again = fit(shape, phases, node_cost), fit(shape, phases, node_cost, jobs=2)
    assert tree.is_well_formed()
    assert tree.depth <= 1 + sum((count - 1).bit_length() for count in shape)
    for targets, answers in zip(phases, tree.answers(), strict=True):
        assert np.isfinite(targets.loss[np.arange(len(answers)), answers]).all()
    for field in ("roots", "axis", "threshold", "children"):
        assert np.array_equal(getattr(tree, field), getattr(again, field))


def test_a_chequerboard_is_fitted_within_the_depth_limit():
    """No split gains anything here, so CART alone would peel off one row at a time."""
    shape = (32, 32)
    label = np.indices(shape).sum(axis=0).ravel() % 2
    tree = fit(shape, [Targets(label, only(label, 2))])
    assert np.array_equal(tree.answers()[0], label)
    assert tree.depth <= depth_limit(tree.grid) == 15


def test_a_rectangle_takes_four_nodes_which_equal_phases_share():
    label = np.zeros((100, 90), int)
    label[13:58, 21:77] = 1
    tree = fit(label.shape, [Targets(label.ravel(), only(label.ravel(), 2))] * 3)
    splits = sorted(zip(tree.axis.tolist(), tree.threshold.tolist(), strict=True))
    assert splits == [(0, 12), (0, 57), (1, 20), (1, 76)]


@pytest.mark.parametrize(("node_cost", "nodes"), [(2.9, 1), (3.1, 0)])
def test_a_split_is_kept_only_if_it_saves_its_cost(node_cost, nodes):
    label = (np.arange(10) < 3).astype(int)
    loss = 1.0 * (label[:, None] != np.arange(2))
    assert len(fit((10,), [Targets(label, loss)], node_cost).axis) == nodes


@given(SEEDS, SHAPES)
def test_the_samples_in_any_box_of_several_labels_show_them_all(seed, shape):
    rng = np.random.default_rng(seed)
    label = random_map(rng, shape, 3, 0.005)
    weight = CellMerger(grid_of(shape)).sample_weights(label)
    assert np.array_equal(np.bincount(label, weight), np.bincount(label))
    box = tuple(slice(*np.sort(rng.choice(count + 1, 2, replace=False))) for count in shape)
    inside, is_sample = label.reshape(shape)[box], weight.reshape(shape)[box] > 0
    assert len(set(inside.flat)) == 1 or set(inside[is_sample]) == set(inside.flat)


def test_a_smooth_map_needs_few_samples():
    label = random_map(np.random.default_rng(0), (256, 256), 4, 0)
    weight = CellMerger(grid_of((256, 256))).sample_weights(label)
    assert np.count_nonzero(weight) < len(label) / 10


def test_scikit_learn_is_not_imported_until_a_tree_is_fitted():
    code = "import sys, lcmpc_explicit.controllers.tree.kind; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
