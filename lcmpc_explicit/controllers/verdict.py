"""The result of a verification."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, TypedDict

from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.host import quote_argument
from lcmpc_explicit.text import Displayed, Section, format_sections, format_warnings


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
class Verification(Displayed):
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
    data_sheet: Mapping[str, Any] | None = None
    _findings: list[Section] = field(default_factory=list, repr=False)

    @property
    def passed(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc verify --json``."""
        return {"passed": self.passed} | {k: v for k, v in asdict(self).items() if k[0] != "_"}

    def __str__(self) -> str:
        lines = [f"{'PASSED' if self.passed else 'FAILED'}: {self.controller} of {self.path}"]
        lines += [f"  {failure}" for failure in self.failures]
        lines += format_sections(self._findings)
        if self.worst:
            lines.append("worst runs")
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
    return result._findings
