"""What a block controller and its proof are. The builder and the checker share only this."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.between import rise_over_chord
from lcmpc_explicit.controllers.nominal.margins import IDEAL_COUNTS, between_rails, state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem.views import box_grid, constraints, half_width

MOST_BITS = 14  # halvings of one axis
MOST_LENGTH = 128  # samples in a block
MOST_OFFSETS = 30  # phases between two lookups; each takes one bit of a claim, which is an int32
# A claim's lowest bit says that a CERTIFIED run stays so. Bit o + 1 says that a run may start at
# offset o.
KEEPS = 1


@dataclass(frozen=True)
class Schedule:
    """When a block controller looks up: at the phase ``starts[r]``, in the tree of root r.

    A block that is longer than the period spans whole periods, and there is then one root.
    """

    period: int
    length: int  # of the longest block

    @cached_property
    def starts(self) -> Ints:
        """The phase (R,) of each root. They are spread evenly over the period."""
        roots = -(-self.period // self.length)
        return np.arange(roots) * self.period // roots

    @cached_property
    def lengths(self) -> Ints:
        """The number of samples (R,) in a block from each root."""
        return np.diff(self.starts, append=max(self.period, self.length))

    @cached_property
    def root(self) -> Ints:
        """The root (p,) that serves each phase."""
        return np.searchsorted(self.starts, np.arange(self.period), "right") - 1

    @cached_property
    def offset(self) -> Ints:
        """How far (p,) each phase lies past its root's. A block from there is that much shorter."""
        return np.arange(self.period) - self.starts[self.root]


@dataclass(frozen=True, eq=False)
class BlockTree:
    """A tree that halves boxes. Equal subtrees are stored once, wherever their boxes lie.

    A link below ``len(sequence)`` is a leaf, and the number of its answer. Any other is the node
    ``link - len(sequence)``, which halves its box along ``axis``. Children come before parents.
    """

    grid: Grid  # a power of two of cells along each axis
    schedule: Schedule
    sequences: Ints  # (S, length)
    sequence: Ints  # (answers,): a row of `sequences`, or -1 for none
    claim: Ints  # (answers,)
    roots: Ints  # (R,)
    axis: Ints  # (nodes,)
    children: Ints  # (nodes, 2)

    @property
    def bits(self) -> Ints:
        """How often (n,) each axis can be halved."""
        return np.log2(self.grid.cells).astype(np.int64)

    @cached_property
    def depth(self) -> int:
        """The most nodes that one lookup visits."""
        depths = [0] * len(self.sequence)
        for low, high in self.children.tolist():
            depths.append(1 + max(depths[low], depths[high]))
        return max(depths[root] for root in self.roots)

    @property
    def mode_bits(self) -> int:
        """The bits that a mode takes in an export's packed sequences: 1, 2, 4 or 8."""
        return 1 << (max(int(self.sequences.max()).bit_length(), 1) - 1).bit_length()

    def leaf_centres(self) -> tuple[Ints, Floats]:
        """The root (L,) and the centre (L, n) of every leaf's box."""
        link = self.roots
        root = np.arange(len(self.roots))
        n = len(self.grid.cells)
        centre, half = np.full((2, len(link), n), 0.5)
        roots, centres = [], []
        while len(link):
            leaf = link < len(self.sequence)
            roots.append(root[leaf])
            centres.append(self.grid.lower + centre[leaf] * (self.grid.upper - self.grid.lower))
            node = link[~leaf] - len(self.sequence)
            shift = half[~leaf] * np.eye(n)[self.axis[node]] / 2
            link = self.children[node].T.ravel()
            root = np.tile(root[~leaf], 2)
            centre = np.vstack([centre[~leaf] - shift, centre[~leaf] + shift])
            half = np.tile(half[~leaf] - shift, (2, 1))
        return np.concatenate(roots), np.vstack(centres)

    def answers(self, root: Ints, index: Ints) -> tuple[Ints, Ints]:
        """Look up the cells ``index`` (M, n).

        Returns each one's answer (M,), and how often (M, n) each axis was halved on the way to it.
        """
        link = self.roots[root].astype(np.int64)
        halved = np.zeros_like(index)
        count = len(self.sequence)
        walking = np.flatnonzero(link >= count)
        while len(walking):
            node = link[walking] - count
            axis = self.axis[node]
            halved[walking, axis] += 1
            bit = np.maximum(self.bits[axis] - halved[walking, axis], 0)
            side = index[walking, axis] >> bit & 1
            link[walking] = self.children[node, side]
            walking = walking[link[walking] >= count]
        return link, halved


@dataclass(frozen=True, eq=False)
class BlockProof:
    """A tree, and the evidence for its claims on a partition that is at least as fine.

    ``splits`` lists the partition's boxes level by level, from the roots: the axis along which
    each is halved, or -1 for a cell. ``rank`` has an entry for each cell, in that order.
    """

    tree: BlockTree
    splits: Ints
    rank: Ints  # negative where a cell is not proven
    gain: float
    core: float
    ceiling: float  # no run has ``V * exp(rank / gain)`` above this at a lookup


def reading_error(design: Design) -> Floats:
    """How far (n,) the true state can be from the cell that it was looked up in."""
    problem = design.problem
    error = state_error(design, box_grid(problem))
    if problem.between_samples and not (problem.hardware.adc or problem.hardware.delay):
        # The tree's box is then smaller than the problem's, so a cell's edges fall between the
        # counts of the ideal ADC. The reading can be one count further off.
        return error + 2 * (problem.upper - problem.lower) / IDEAL_COUNTS
    return error


def readable_box(design: Design) -> tuple[Floats, Floats]:
    """The box that a block's tree may span: clear of the rails, and of the limits.

    With a delay or with ``between_samples``, the true state must keep the limits at the first
    lookup too, so the box also leaves room for the reading's error.
    """
    problem = design.problem
    low, high = between_rails(design, box_grid(problem))
    margin = (problem.hardware.delay or problem.between_samples) * reading_error(design)
    upper, lower = sample_limits(design)[: 2 * len(margin)].reshape(2, -1)
    return np.maximum(margin - lower, low), np.minimum(upper - margin, high)


def sample_limits(design: Design) -> Floats:
    """The limits (r,) on the rows of `constraints` at the samples.

    With ``between_samples`` they leave room for the most that a sample can rise over its chord.
    """
    problem = design.problem
    allowed = constraints(design.problem)
    if not problem.between_samples:
        return allowed.h
    modes = range(len(problem.plant.A))
    half = half_width(problem)
    return allowed.h - np.max([rise_over_chord(problem, u, allowed.H, half) for u in modes], axis=0)
