"""The result of a verification."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, TypedDict

from lcmpc_explicit.certify.checker import ProofCheck
from lcmpc_explicit.host import quote_argument
from lcmpc_explicit.store.describe import describe_cost, describe_excess
from lcmpc_explicit.text import format_warnings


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
        The share of MPC-feasible (state, phase) pairs that answer CERTIFIED.
    cost_ratio : float or None
        The summed closed-loop stage cost over exact MPC's, from the same starts.
    proof : ProofCheck or None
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

    @property
    def passed(self) -> bool:
        return not self.failures

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc verify --json``."""
        return {"passed": self.passed} | asdict(self)

    def __str__(self) -> str:
        lines = [f"{'PASSED' if self.passed else 'FAILED'}: {self.controller} of {self.path}"]
        lines += [f"  {failure}" for failure in self.failures]
        if self.closed_loop:
            lines += self._proof_lines() + self._agreement_lines() + self._loop_lines()
        if self.worst:
            lines.append("worst runs")
        for case in self.worst:
            state = quote_argument(",".join(map(repr, case["state"])))
            lines.append(f"  {case['reason']}:")
            lines.append(
                f"    lcmpc simulate {quote_argument(self.path)} --controller {self.controller} "
                f"--state {state} --phase {case['phase']} --steps {case['steps']} "
                f"--seed {self.seed}"
            )
        # What a warning or a failure already says is not repeated.
        if advice := [line for line in self.advice if line not in self.warnings]:
            lines += ["what to change", *(f"  {line}" for line in advice)]
        unsaid = (line for line in self.warnings if line not in self.failures)
        return "\n".join([*lines, *format_warnings(unsaid)])

    def _proof_lines(self) -> list[str]:
        excess = f"  excess       {describe_excess(self.excess)}"
        if self.proof is None:
            claim = f"CERTIFIED on {self.coverage:.2%} of the feasible set"
            return [claim, excess] * (self.coverage > 0)
        if not self.coverage:
            return ["proof: valid, but it covers none of the states drawn"]
        distance = ", ".join(f"{value:.3g}" for value in self.proof.distance or ())
        return [
            "proof: valid, rechecked from the plant and the stored arrays",
            f"  proven       {self.coverage:.2%} of the feasible set",
            f"  changed      {self.changed_cells:,} cells",
            f"  core         reached within {self.proof.max_steps:,} steps",
            *[f"  ends within  ({distance}) of the cycle"] * any(self.proof.distance or ()),
            excess,
        ]

    def _agreement_lines(self) -> list[str]:
        found = self.agreement
        lines = [
            f"against exact MPC at {found['samples']:,} states, {found['feasible']:,} feasible"
        ]
        if found["mean_regret"] is not None:
            lines += [
                f"  same mode    {found['same_mode']:.2%}",
                f"  regret       {found['mean_regret']:.3%} on average, {found['max_regret']:.1%} "
                f"at most; {found['infeasible_modes']} modes start no feasible sequence",
            ]
        return [
            *lines,
            f"  feasibility  {found['feasible_without_mode']} feasible states get no mode; "
            f"{found['infeasible_with_mode']} infeasible ones get an unproven mode, "
            f"{found['infeasible_but_certified']} a proven one",
        ]

    def _loop_lines(self) -> list[str]:
        loop = self.closed_loop
        lines = [
            f"closed loop: {loop['runs']} runs of {loop['steps']:,} steps",
            f"  faults       {loop['violations']} violate a constraint, {loop['left_table']} leave "
            f"the table, {loop['not_locked']} never lock on",
        ]
        if loop["settling_steps"] is not None:
            lines.append(
                f"  settling     {loop['settling_steps']:.0f} steps (median); exact MPC "
                f"{loop['exact_settling_steps']:.0f}"
            )
        if self.cost_ratio is not None:
            lines.append(f"  cost         {describe_cost(self.cost_ratio, self.cost_ratio_error)}")
        return lines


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
