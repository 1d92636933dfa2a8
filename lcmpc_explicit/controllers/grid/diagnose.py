"""Find why a grid's proof is poor, and what mends it."""

from collections.abc import Iterator
from functools import partial, reduce
from operator import or_

import numpy as np

from lcmpc_explicit.advice.advisor import Advisor, Trial
from lcmpc_explicit.advice.remedy import Remedy, rounded, with_limits, with_numbers, with_smaller
from lcmpc_explicit.controllers.grid.evaluator import Evaluator, evaluator_of
from lcmpc_explicit.controllers.grid.proving import Certifier, searched_of
from lcmpc_explicit.controllers.grid.refine import (
    FAIR_COST,
    FAIR_COVERAGE,
    Budget,
    Cells,
    Refiner,
    proof_work,
    search_whole,
    search_work,
)
from lcmpc_explicit.controllers.grid.sizing import cells_per_step, choose_grid, room_for_trials
from lcmpc_explicit.controllers.nominal.figures import Performance, figures_in
from lcmpc_explicit.controllers.nominal.margins import can_guard
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.design import Design, compute_design
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.problem import Problem, is_regulated
from lcmpc_explicit.problem.views import (
    constraint_names,
    constraints,
    half_width,
    has_diodes,
    is_unidirectional,
)

# This much of the search's budget goes to seeking better cells than those given.
_ADVICE_WORK = 60e6
_ADVICE_PAIRS = 2**20
_TIGHT_CELLS = 8  # a cycle nearer than this to a constraint leaves the proof no room
_SLOW_CELLS = 2  # a state that moves fewer cells than this in a sample is too slow for the grid
_ADVICE_GROWTH = 8  # a trial may always have this many times the cells that were given
_MOST_ADVISED_STATES = 3  # with more, finer cells are too dear to be worth a trial
_LESS_ERROR = (1 / 4, 1 / 32)  # a trial has these shares of an error, or of the dead time
_MORE_BITS, _MOST_BITS = 2, 24  # of an ADC
_WIDENING = 0.5  # of each half width of the box
_GAMES = 4  # that a whole proof solves, about
_DESIGN_WORK = 1e6
# A change helps if it adds this much coverage, or wins this share of what was unproven.
_HELPFUL_COVERAGE = 0.1
_HELPFUL_SHARE = 1 / 4
_HELPFUL_COST = 0.7  # or if it leaves at most this share of the cost above exact MPC's


def is_poor(performance: Performance) -> bool:
    """Whether the coverage or the cost gets a warning, or might if measured on other samples."""
    return performance.coverage < FAIR_COVERAGE or (performance.cost_ratio or 1.0) > FAIR_COST


def diagnose_build(site: Site) -> str | None:
    """The cause and a remedy, if the grid that was built proves little or costs much."""
    grid, blocks = figures_in(site.built, "certified"), figures_in(site.built, "block")
    if not grid or not is_poor(grid.performance) or is_regulated(site.design.problem):
        return None
    site.progress.say("looking for the cause of the poor proof")
    with site.timed("diagnosis"):
        return _diagnose(site, grid.performance, blocks.performance if blocks else None)


def _diagnose(site: Site, poor: Performance, blocks: Performance | None) -> str:
    """The cause of a ``poor`` performance, and the best remedy that was tried."""
    problem = site.design.problem
    advisor = Advisor(problem, site.progress.say)
    cause = _describe_grid(site.design, site.grid.cells, poor)
    options = []
    if (finer := _finer_cells(site, poor, advisor)) and _helps(poor, finer[1]):
        options.append((finer[1], Remedy({}, cause, _cells_flag(finer[0]))))
    if blocks and _helps(poor, blocks) and all(is_poor(found) for found, _ in options):
        return f"{cause}; use --controller block, which {_describe(blocks)}"
    trial = Trial(partial(_prove_again, site), partial(_work, site))
    for remedy in _easier_problems(problem):
        if not all(is_poor(found) for found, _ in options):
            break
        if site.chose_cells:  # or else the next build would choose others
            remedy |= Remedy({}, "", _cells_flag(site.grid.cells))
        if (found := advisor.attempt(remedy, trial)) and _helps(poor, found):
            options.append((found, remedy))
    if options:
        found, remedy = min(options, key=lambda option: (is_poor(option[0]), -option[0].coverage))
        return f"{remedy.cause}; {remedy}, which {_describe(found)} in a trial"
    if can_guard(problem):
        return (
            f"{cause}, and refining found no better grid within its budget; use --controller "
            "guarded, whose proof does not depend on the cells"
        )
    remedy_words = "leave the cycle more room within the constraints"
    if poor.coverage >= FAIR_COVERAGE:
        remedy_words = "the guarantees hold all the same, and `lcmpc verify` shows how it settles"
    return f"{cause}, and {advisor.nothing_found}; {remedy_words}"


def _cells_flag(cells: Cells) -> dict[str, str]:
    return {"--cells": ",".join(map(str, cells))}


def _finer_cells(
    site: Site, poor: Performance, advisor: Advisor
) -> tuple[Cells, Performance] | None:
    """The best grid that is found, if the user gave the cells."""
    if site.chose_cells or len(site.grid.cells) > _MOST_ADVISED_STATES:
        return None
    searched, evaluator = site.shared(searched_of), site.shared(evaluator_of)
    pairs = max(_ADVICE_PAIRS, _ADVICE_GROWTH * searched.first.size)
    budget = Budget(
        pairs, advisor.grant(_ADVICE_WORK), room_for_trials(site.design, site.free_disk())
    )
    refiner = Refiner(site.design, searched, evaluator, budget, site.jobs, site.progress.say)
    finer = refiner.refine(poor)
    site.warnings += refiner.warnings
    return finer


def _prove_again(site: Site, problem: Problem, _: Remedy) -> Performance:
    """What a build of this problem achieves, with the same numbers of cells."""
    design = compute_design(problem)
    searched, evaluator = site.shared(searched_of), site.shared(evaluator_of).on(design)
    if not _has_same_mpc(design, site.design):
        solver = Solver(design, site.jobs)
        searched = search_whole(choose_grid(design, site.grid.cells), solver)
        evaluator = Evaluator(design, solver)
    return Certifier(design, searched, lambda: evaluator, site.jobs).grid[0].performance


def _has_same_mpc(one: Design, other: Design) -> bool:
    """Whether two designs of one plant have the same cycle and sets. Diodes' domains may differ."""
    first, second = ({**design.to_dict(), "problem": None} for design in (one, other))
    return first == second and not has_diodes(one.problem)


def _work(site: Site, problem: Problem) -> float:
    each = _GAMES * proof_work(site.design, site.grid) + search_work(site.design)
    return _DESIGN_WORK + each * site.grid.size * problem.period


def _helps(old: Performance, new: Performance) -> bool:
    """Whether ``new`` mends a good part of what is poor in ``old``."""
    if old.coverage < FAIR_COVERAGE:
        needed = min(_HELPFUL_COVERAGE, _HELPFUL_SHARE * (1 - old.coverage))
        return new.coverage >= old.coverage + needed
    old_excess, new_excess = (old.cost_ratio or 1.0) - 1, (new.cost_ratio or np.inf) - 1
    return new.coverage >= FAIR_COVERAGE and new_excess <= _HELPFUL_COST * old_excess


def _describe(performance: Performance) -> str:
    cost = f" at {performance.cost_ratio:.2f} times the cost" if performance.cost_ratio else ""
    return f"proved {performance.coverage:.1%}{cost}"


def _describe_grid(design: Design, cells: Cells, performance: Performance) -> str:
    problem = design.problem
    moves = cells_per_step(design, cells)
    allowed = constraints(problem)
    width = (problem.upper - problem.lower) / cells
    room = (allowed.h - design.cycle.states @ allowed.H.T).min(axis=0) / (np.abs(allowed.H) @ width)
    if performance.coverage < FAIR_COVERAGE and room.min() < _TIGHT_CELLS:
        name = constraint_names(problem)[room.argmin()]
        return f"the cycle passes within {room.min():.2g} cells of the constraint {name}"
    if performance.coverage >= FAIR_COVERAGE:
        return (
            "the proof overrules the MPC's mode where it cannot show that the terminal cost falls"
        )
    if moves.min() < _SLOW_CELLS:
        return (
            f"near the cycle {design.problem.plant.states[moves.argmin()]} moves only "
            f"{moves.min():.2g} cells a step, while the proof must allow for a whole cell"
        )
    return (
        "the proof must allow for a cell of drift at each step, which "
        "near the constraints it cannot win back"
    )


def _easier_problems(problem: Problem) -> Iterator[Remedy]:
    """Changes that each ask less of the proof; then all of them; and then wider limits too."""
    hardware, timer = problem.hardware, problem.timer
    changes = []
    for share in _LESS_ERROR:
        changes += [
            with_smaller(problem, key, share * getattr(hardware, key), f"the {key} is too large")
            for key in ("disturbance", "measurement_error")
        ]
        if timer and timer.dead_time:
            shorter = {("timer", "dead_time"): rounded(share * timer.dead_time)}
            changes.append(Remedy(shorter, "the dead time is too long"))
    if (adc := hardware.adc) and adc.bits.max() + _MORE_BITS <= _MOST_BITS:
        # Twice the range in half the step.
        span = adc.gain * 2.0**adc.bits
        finer = Remedy({("adc", "bits"): (adc.bits + _MORE_BITS).tolist()}, "the ADC limits it")
        finer |= with_numbers(problem, ("adc", "gain"), adc.gain, adc.gain / 2)
        changes.append(
            finer | with_numbers(problem, ("adc", "offset"), adc.offset, adc.offset - span / 2)
        )
    if hardware.delay:
        changes.append(Remedy({("hardware", "delay"): 0}, "the delay leaves too little room"))
    if problem.between_samples and not timer:
        cause = "keeping the limits between the samples leaves too little room"
        changes.append(Remedy({("constraints", "between_samples"): False}, cause))
    yield from (changes := list(filter(None, changes)))
    if len(changes) > 1:
        yield reduce(or_, changes)
    if not can_guard(problem):
        wider = _WIDENING * half_width(problem)
        lower = problem.lower - wider * ~is_unidirectional(problem)
        yield with_limits(problem, lower, problem.upper + wider, "the limits leave too little room")
