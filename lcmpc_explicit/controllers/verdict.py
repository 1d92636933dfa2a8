"""The result of a verification."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, TypedDict

from lcmpc_explicit.controllers.describe import (
    describe_cost,
    describe_excess,
    describe_jumps,
    format_bound,
)
from lcmpc_explicit.controllers.grid.checker import ProofCheck
from lcmpc_explicit.controllers.regulator.datasheet import DataSheet
from lcmpc_explicit.host import quote_argument
from lcmpc_explicit.text import Section, format_sections, format_warnings


class StateAndPhase(TypedDict):
    """One point at which a controller is asked."""

    state: list[float]
    phase: int


class Agreement(TypedDict, total=False):
    """How a controller's single answers compare with exact MPC's."""

    samples: int
    feasible: int
    same_mode: float | None
    mean_regret: float | None
    max_regret: float | None
    worst: StateAndPhase | None
    infeasible_modes: int
    feasible_without_mode: int
    infeasible_with_mode: int
    infeasible_but_certified: int


class ClosedLoop(TypedDict, total=False):
    """How many runs were made, how many had each fault, and the median steps to settle."""

    runs: int
    steps: int
    violations: int
    left_table: int
    lost_status: int
    not_locked: int
    settling_steps: float | None
    exact_settling_steps: float | None


class WorstRun(StateAndPhase):
    """A run to replay."""

    reason: str
    steps: int


@dataclass(frozen=True)
class Verification:
    """What `verify_table` found. docs/commands.md explains each figure.

    Attributes
    ----------
    passed : bool
    controller : str
    failures, advice : list of str
        What went wrong, and what to change.
    coverage : float
        The share of MPC-feasible (state, phase) pairs that answer CERTIFIED, from samples.
    cost_ratio : float or None
        The summed closed-loop stage cost over exact MPC's, from the same starts.
    proof : ProofCheck or None
        What the checker has just worked out. No proven figure here is a stored one.
    changed_cells : int or None
    agreement, closed_loop : dict
        Empty if the proof was rejected.
    worst : list of dict
        Runs to replay with `simulate`: ``reason``, ``state``, ``phase`` and ``steps``.
    warnings : list of str
        What is poor, though it need not fail the verification.
    cost_ratio_error : float or None
        The half width of the cost ratio's 95 % interval.
    excess : dict or None
        For each constraint, the most by which a CERTIFIED run can pass it between two samples.
    data_sheet : dict or None
        A regulator's simulated figures; docs/regulator.md lists them. Its ``coverage`` is the share
        of the box that is SAFE, and its ``cost_ratio`` is against the same law solved online.
    """

    path: str
    controller: str
    seed: int
    failures: list[str]
    advice: list[str]
    coverage: float
    cost_ratio: float | None
    proof: ProofCheck | None
    changed_cells: int | None
    agreement: Agreement
    closed_loop: ClosedLoop
    worst: list[WorstRun]
    warnings: list[str] = field(default_factory=list)
    cost_ratio_error: float | None = None
    excess: dict[str, float] | None = None
    data_sheet: DataSheet | None = None
    _sheet_sections: list[Section] = field(default_factory=list, repr=False)

    @property
    def passed(self) -> bool:
        return not self.failures

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc verify --json``."""
        return {"passed": self.passed} | {k: v for k, v in asdict(self).items() if k[0] != "_"}

    def __str__(self) -> str:
        lines = [f"{'PASSED' if self.passed else 'FAILED'}: {self.controller} of {self.path}"]
        lines += [f"  {failure}" for failure in self.failures]
        lines += format_sections(findings(self)) + ["worst runs"] * bool(self.worst)
        for run in self.worst:
            lines += [f"  {run['reason']}:", f"    {replay_command(self, run)}"]
        # What a warning or a failure already says is not repeated.
        if advice := [line for line in self.advice if line not in self.warnings]:
            lines += ["what to change", *(f"  {line}" for line in advice)]
        unsaid = (line for line in self.warnings if line not in self.failures)
        return "\n".join([*lines, *format_warnings(unsaid)])


def failed_early(
    path: str,
    kind: str,
    seed: int,
    failures: list[str],
    advice: list[str],
    proof: ProofCheck | None = None,
) -> Verification:
    """The result of a verification that ended before anything was measured."""
    return Verification(path, kind, seed, failures, advice, 0, None, proof, None, {}, {}, [])


def replay_command(result: Verification, run: WorstRun) -> str:
    """The command that simulates one of the worst runs again."""
    state = quote_argument(",".join(map(repr, run["state"])))
    return (
        f"lcmpc simulate {quote_argument(result.path)} --controller {result.controller} "
        f"--state {state} --phase {run['phase']} --steps {run['steps']} --seed {result.seed}"
    )


def findings(result: Verification) -> list[Section]:
    """What was measured, for the terminal and for the report."""
    if not result.closed_loop:
        return []
    if result.data_sheet:
        return _regulator_findings(result)
    return [*_proof_findings(result), _agreement_findings(result.agreement), _loop_findings(result)]


def _regulator_findings(result: Verification) -> list[Section]:
    loop = result.closed_loop
    proven = [
        ("safe", f"{result.coverage:.1%} of the box"),
        ("excess", describe_excess(result.excess)),
    ]
    if result.proof and result.coverage:
        proven.append(("assumes", describe_jumps(result.proof)))
    faults = f"{loop['violations']} violate a constraint, {loop['lost_status']} lose the status"
    exact = [
        ("same mode", f"{result.agreement['same_mode']:.1%}"),
        ("error", f"{result.cost_ratio:.3f} times its squared error"),
    ]
    return [
        Section(
            "proven: for every plant in the ranges and tolerances, rechecked from the equations",
            proven,
        ),
        Section(
            f"simulated: {loop['runs']:,} runs of {loop['steps']:,} steps, with conditions and "
            "parts that jump",
            [("faults", faults)],
        ),
        *result._sheet_sections,
        Section("simulated: against the same control law, solved exactly online", exact),
    ]


def _proof_findings(result: Verification) -> list[Section]:
    proof, excess = result.proof, ("excess", describe_excess(result.excess))
    share = f"{result.coverage:.2%} of the feasible set"
    if proof is None:
        return [Section(f"CERTIFIED on {share}", [excess])] * (result.coverage > 0)
    if not result.coverage:
        return [Section("proof: valid, but it covers none of the states drawn", [])]
    rows = [
        ("proven", share),
        *[("changed", f"{result.changed_cells or 0:,} cells")] * (result.changed_cells is not None),
    ]
    if proof.distance and any(proof.distance):
        distance = ", ".join(map(format_bound, proof.distance))
        rows.append(("ends within", f"({distance}) of the cycle, from step {proof.max_steps:,} on"))
    else:
        rows.append(("core", f"reached within {proof.max_steps:,} steps"))
    return [
        Section("proof: valid, rechecked from the plant and the stored arrays", [*rows, excess])
    ]


def _agreement_findings(found: Agreement) -> Section:
    rows = []
    if found["mean_regret"] is not None:
        regret = (
            f"{found['mean_regret']:.3%} on average, {found['max_regret']:.1%} at most; "
            f"{found['infeasible_modes']} modes start no feasible sequence"
        )
        rows = [("same mode", f"{found['same_mode']:.2%}"), ("regret", regret)]
    feasibility = (
        f"{found['feasible_without_mode']} feasible states get no mode; "
        f"{found['infeasible_with_mode']} infeasible ones get an unproven mode, "
        f"{found['infeasible_but_certified']} a proven one"
    )
    title = f"against exact MPC at {found['samples']:,} states, {found['feasible']:,} feasible"
    return Section(title, [*rows, ("feasibility", feasibility)])


def _loop_findings(result: Verification) -> Section:
    loop = result.closed_loop
    faults = (
        f"{loop['violations']} violate a constraint, {loop['left_table']} leave the table, "
        f"{loop['not_locked']} never lock on"
    )
    rows = [("faults", faults)]
    if loop["settling_steps"] is not None:
        own, exact = loop["settling_steps"], loop["exact_settling_steps"]
        rows.append(("settling", f"{own:.0f} steps (median); exact MPC {exact:.0f}"))
    if result.cost_ratio is not None:
        rows.append(("cost", describe_cost(result.cost_ratio, result.cost_ratio_error)))
    return Section(f"closed loop: {loop['runs']} runs of {loop['steps']:,} steps", rows)
