"""Build a regulator within a flash budget, and say at once what is poor about it."""

from __future__ import annotations

from dataclasses import replace

from lcmpc_explicit.controllers.regulator.attempt import Attempt
from lcmpc_explicit.controllers.regulator.shield.causes import plain_causes
from lcmpc_explicit.controllers.regulator.shield.remedies import RemedySearch
from lcmpc_explicit.controllers.regulator.stored import CheckedRegulator
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.progress import Progress


def build_regulator(
    design: Design, max_bytes: int | None, jobs: int, progress: Progress
) -> CheckedRegulator:
    """Build the regulator of a design, and find a remedy if it is poor.

    Raises a NoSolutionError if a light load leaves nothing to prove. Without the shield the current
    would stop, which the equations do not describe, so not even an unproven regulator is of use.
    """
    attempt = Attempt(design, max_bytes, jobs, progress.say)
    warnings = plain_causes(design.problem)
    for warning in warnings:
        progress.say(warning)
    progress.say("proving the ranges")
    if fault := attempt.proof.fault:
        progress.say(fault)
        warnings.insert(0, f"{fault}.")
    search = RemedySearch(attempt)
    advice = search.light_load()
    if advice and not attempt.proof.shield.coverage:
        raise NoSolutionError(f"[ranges]: no state can be proven SAFE. {advice}")
    if advice := advice or search.advice():
        progress.say(advice)
        warnings.append(advice)
    figures = replace(attempt.figures, shield_warnings=warnings)
    return CheckedRegulator(attempt.law.regulator, figures)
