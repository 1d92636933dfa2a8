"""Everything that the MPC problem needs beside the plant: cycle, terminal costs and tube."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NoReturn

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.cycle.cycle import Cycle, find_cycle, format_modes, origin, read_cycle
from lcmpc_explicit.cycle.diagnosis import cycle_warnings, misses_reference, true_mean_error
from lcmpc_explicit.design.demands import (
    Corner,
    describe_demands,
    find_demands,
    idle_warnings,
    require_servable,
)
from lcmpc_explicit.design.feasible import outer_sets
from lcmpc_explicit.design.light_load import light_load_warnings, require_conduction
from lcmpc_explicit.design.terminal import (
    TERMINAL_COSTS,
    check_terminal_cost,
    lmi_cost,
    lyapunov_cost,
)
from lcmpc_explicit.design.tubes import Tube, ellipsoidal_tube, polytopic_tube
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.geometry import Ellipsoid, Polytope
from lcmpc_explicit.geometry.validation import frozen
from lcmpc_explicit.problem import Problem, is_regulated, nominal_refusal
from lcmpc_explicit.problem.problem import defaults_of, require_complete
from lcmpc_explicit.problem.views import has_diodes, sources
from lcmpc_explicit.text import Displayed, format_numbers, format_table, format_warnings

_PRINTED_PHASES = 16


@dataclass(frozen=True, eq=False, repr=False)
class Design(Displayed):
    """A problem with its limit cycle and terminal ingredients; made by `compute_design`.

    Attributes
    ----------
    problem : Problem
    cycle : Cycle
    P : (p, n, n) array
        The terminal cost's matrix at each phase.
    tube : tuple of Polytope, or of Ellipsoid
        The terminal set at each phase: inside the constraints, and mapped into the next one by
        the cycle's mode.
    outer : tuple of Polytope
        For each starting phase, a set that holds every feasible state within the constraints.
    why_no_cycle : str or None
        A regulator needs no cycle, so its design may lack one. This is then the reason, and
        ``cycle``, ``P``, ``tube`` and ``outer`` raise a `NoSolutionError`.
    """

    problem: Problem
    cycle: Cycle
    P: Floats
    tube: Tube
    outer: tuple[Polytope, ...]

    @property
    def why_no_cycle(self) -> str | None:
        """None for a design that has a cycle."""
        return None

    @property
    def b(self) -> Floats:
        """The plant's affine term (p, m, n) at every phase."""
        return sources(self.problem)

    @cached_property
    def warnings(self) -> list[str]:
        """What is poor about the cycle: a sentence for each fault, with its cause and a remedy."""
        if is_regulated(self.problem):  # the regulator does not depend on this cycle
            return [*idle_warnings(self.problem), *light_load_warnings(self.problem)]
        return cycle_warnings(self.problem, self.cycle)

    @cached_property
    def _corners(self) -> list[Corner]:
        return find_demands(self.problem) if is_regulated(self.problem) else []

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON from which `from_dict` restores every number exactly."""
        return {
            "problem": self.problem.to_dict(),
            "cycle": self.cycle.summary(),
            "P": self.P.tolist(),
            "tube": [_set_to_dict(one) for one in self.tube],
            "outer": [_set_to_dict(one) for one in self.outer],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Design":
        """Restore a design from `to_dict`. Shapes are checked; nothing is computed again."""
        try:
            problem = Problem._restore(data["problem"])
            if data["cycle"] is None:
                return DesignWithoutCycle(problem, str(data["why_no_cycle"]))
            p, n = problem.period, len(problem.lower)
            kind = Polytope if problem.terminal_set == "polytopic" else Ellipsoid
            return cls(
                problem,
                read_cycle(data["cycle"], problem),
                frozen(data["P"], (p, n, n), "P"),
                _read_sets(data, "tube", kind, p, n),
                _read_sets(data, "outer", Polytope, p, n),
            )
        except (KeyError, TypeError, InputError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"the stored design is damaged ({reason}); compute it again") from None

    def summary(self) -> dict[str, Any]:
        """Return the JSON object of ``lcmpc design --json``."""
        plant = self.problem.plant
        return {
            "name": self.problem.name,
            "states": list(plant.states),
            "outputs": list(plant.outputs),
            "horizon": self.problem.horizon,
            **self._cycle_summary(),
            "corners": [corner.summary() for corner in self._corners],
            "warnings": list(self.warnings),
        }

    def _cycle_summary(self) -> dict[str, Any]:
        return {
            "cycle": {
                **self.cycle.summary(),
                "inputs": self.problem.plant.u[self.cycle.modes].tolist(),
                "criterion": self.problem.criterion,
                "norm": self.problem.norm,
            },
            "terminal": {
                "P": self.P.tolist(),
                "set": self.problem.terminal_set,
                "tube": [_set_to_dict(one) for one in self.tube],
            },
            "outer": [_set_to_dict(one) for one in self.outer],
        }

    def __repr__(self) -> str:
        return f"<Design {self.problem.name!r}: cycle {format_modes(self.cycle.modes)}>"

    def __str__(self) -> str:
        problem, cycle, plant = self.problem, self.cycle, self.problem.plant
        criterion = "RMS" if problem.criterion == "rms" else "mean"
        points = [
            [str(j), str(cycle.modes[j]), *(f"{value:.6g}" for value in cycle.states[j])]
            for j in range(min(problem.period, _PRINTED_PHASES))
        ]
        header = ["phase", "mode", *plant.states]
        if problem.timer:
            header += [f"duty {name}" for name in plant.inputs]
            for row, duty in zip(points, plant.u[cycle.modes], strict=False):
                row.extend(f"{value:.4g}" for value in duty)
        hidden = problem.period - len(points)
        errors = {
            "mean error": cycle.mean_error,
            "RMS error": cycle.rms_error,
            "ripple": cycle.ripple,
        }
        if (true_mean := true_mean_error(problem, cycle)) is not None:
            errors["true mean error"] = true_mean
        peaks = []
        if cycle.continuous_ripple is not None:
            errors["true ripple"] = cycle.continuous_ripple
            extremes = {"lowest": cycle.continuous_minimum, "highest": cycle.continuous_maximum}
            peaks = [*_tabulate("state", plant.states, extremes), ""]
        lines = [
            f"{problem.name}: cycle of period {problem.period}, {origin(cycle)}",
            f"  modes       {format_modes(cycle.modes)}",
            f"  cost        {cycle.cost:.5g} ({problem.norm}-norm of the {criterion} error)",
            f"  switching   {cycle.switching_frequency:.6g} Hz, averaged over the inputs",
            f"  decay       {cycle.decay_rate:.5g} /s (spectral radius {cycle.radius:.5g})",
            "",
            *format_table(header, points),
            *([f"  ... and {hidden} more phases"] if hidden else []),
            "",
            *_tabulate("output", plant.outputs, errors),
            "",
            *peaks,
            f"  P[0]        {'; '.join(format_numbers(row) for row in self.P[0])}",
            f"  tube        {problem.terminal_set}{_count_rows(self.tube)}",
            f"  outer sets  horizon {problem.horizon}{_count_rows(self.outer)}",
        ]
        return "\n".join([*lines, *self._closing_lines()])

    def _closing_lines(self) -> list[str]:
        demands = ["", *describe_demands(self.problem, self._corners)] if self._corners else []
        return [*demands, *format_warnings(self.warnings)]


class DesignWithoutCycle(Design):
    """The design of a problem whose regulator can be built, but which has no cycle."""

    _reason: str

    def __init__(self, problem: Problem, reason: str) -> None:
        vars(self).update(problem=problem, _reason=reason)

    @property
    def why_no_cycle(self) -> str:
        return self._reason

    def _refuse(self) -> NoReturn:
        raise NoSolutionError(
            f"this needs a limit cycle, and {self.problem.name} has none: {self._reason} The "
            "regulator needs no cycle, so build a table and use that."
        )

    cycle = P = tube = outer = property(_refuse)

    def to_dict(self) -> dict[str, Any]:
        lacking = dict.fromkeys(("cycle", "P", "tube", "outer"))
        return {"problem": self.problem.to_dict(), **lacking, "why_no_cycle": self._reason}

    def _cycle_summary(self) -> dict[str, Any]:
        return dict.fromkeys(("cycle", "terminal", "outer")) | {"why_no_cycle": self._reason}

    def __repr__(self) -> str:
        return f"<Design {self.problem.name!r}: no cycle>"

    def __str__(self) -> str:
        title = f"{self.problem.name}: no limit cycle, so a table will hold only the regulator"
        return "\n".join([title, f"  {self._reason}", *self._closing_lines()])


def search_refusal(design: Design) -> str | None:
    """Why no kind for the nominal plant can be built, with a remedy; None if they can."""
    if refusal := nominal_refusal(design.problem):
        return refusal
    if lacking := _lacking(design.problem):
        return f"it needs {lacking}, which the problem leaves out"
    if design.why_no_cycle:
        return f"it needs a limit cycle, and there is none: {design.why_no_cycle.rstrip('.')}"
    return None


def _lacking(problem: Problem) -> str:
    """What the problem leaves to a regulator's defaults, in words; empty if nothing."""
    keys = defaults_of(problem)
    places = [f"[mpc] {key}" for key in ("horizon", "Q", "R") if key in keys]
    places = ["[mpc]"] if len(places) == 3 else places
    return " and ".join(["[cycle] period", *places] if "period" in keys else places)


def _tabulate(what: str, names: tuple[str, ...], columns: Mapping[str, Any]) -> list[str]:
    rows = zip(names, *columns.values(), strict=True)
    cells = [[name, *(f"{value:.5g}" for value in values)] for name, *values in rows]
    return format_table([what, *columns], cells)


def _count_rows(sets: Tube) -> str:
    counts = sorted({len(one.h) for one in sets if isinstance(one, Polytope)})
    if not counts:
        return ""
    span = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
    return f", {span} rows a phase"


def _set_to_dict(one: Polytope | Ellipsoid) -> dict[str, Any]:
    return {field.name: getattr(one, field.name).tolist() for field in fields(one)}


def _read_sets(data: Mapping[str, Any], key: str, kind: type, p: int, n: int) -> tuple[Any, ...]:
    sets = tuple(kind(**one) for one in data[key])
    sizes = {one.H.shape[1] if kind is Polytope else len(one.center) for one in sets}
    if len(sets) != p or sizes != {n}:
        raise InputError(f"{key} must hold {p} sets of {n} states")
    return sets


def compute_design(
    problem: Problem, *, cycle_method: str = "auto", terminal_cost: str = "lyapunov"
) -> Design:
    """Find the limit cycle, its terminal costs and tube, and outer bounds of the feasible set.

    For a regulator, it first checks that every corner of the ranges can be served. If the problem
    leaves out ``period`` or ``[mpc]``, a cycle is sought only where the regulator needs one.

    Parameters
    ----------
    problem : Problem
    cycle_method : {"auto", "enumerate", "milp", "search"}
        How to find the cycle, unless the problem gives its modes. "auto" enumerates where that
        takes seconds, and otherwise runs the bounded search. "milp" needs the same A in every
        mode. With a timer and a constant reference, "auto" mixes two neighbouring pulses.
        ``design.cycle.optimal`` tells whether the result is proven optimal.
    terminal_cost : {"lyapunov", "lmi"}
        How to find the smallest P, unless the problem gives one: from the periodic Lyapunov
        equation, or by semidefinite programming.

    Raises
    ------
    NoSolutionError
        If no stable cycle lies strictly inside the constraints and meets the limits, or the
        tube does not converge, a corner of the ranges cannot be served, or the load is too light
        for continuous conduction. A problem with a timer that gets a regulator is refused only
        for a corner; otherwise its design has no cycle, and ``why_no_cycle`` gives the reason.
    InputError
        If the problem's own P fails the LMI, or the method does not apply.
    """
    if not isinstance(problem, Problem):
        raise InputError("compute_design needs a Problem; load_problem reads one from a file")
    if terminal_cost not in TERMINAL_COSTS:
        raise InputError(f'terminal_cost must be "lyapunov" or "lmi", not {terminal_cost!r}')
    require_complete(problem)
    if is_regulated(problem):
        require_servable(problem)
    # Without a timer or a limit, a regulator takes its switching frequency from the cycle.
    if (problem.timer or problem.max_switching_frequency) and (lacking := _lacking(problem)):
        return DesignWithoutCycle(problem, f"The problem leaves out {lacking}, so none was sought.")
    try:
        return _design_around_cycle(problem, cycle_method, terminal_cost)
    except NoSolutionError as error:
        if not (problem.timer and is_regulated(problem)):
            raise
        return DesignWithoutCycle(problem, f"{str(error).rstrip('.')}.")


def _design_around_cycle(problem: Problem, cycle_method: str, terminal_cost: str) -> Design:
    try:
        cycle = find_cycle(problem, cycle_method)
    except NoSolutionError:
        require_conduction(problem)
        raise
    if has_diodes(problem) and misses_reference(problem, cycle):
        require_conduction(problem)
    A = problem.plant.A[cycle.modes]
    if problem.P is not None:
        P = problem.P
        check_terminal_cost(A, problem.Q, P)
    else:
        P = (lmi_cost if terminal_cost == "lmi" else lyapunov_cost)(A, problem.Q)
    polytopic = problem.terminal_set == "polytopic"
    tube = polytopic_tube(problem, cycle) if polytopic else ellipsoidal_tube(problem, cycle)
    return Design(problem, cycle, frozen(P, A.shape, "P"), tube, outer_sets(problem, tube))
