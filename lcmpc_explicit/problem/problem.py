"""The problem: plant, constraints, reference, weights and hardware, checked and immutable."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import checks, settings
from lcmpc_explicit.problem.checks import check_keys, choice, shown
from lcmpc_explicit.problem.conduction import conduction_rows, read_conduction
from lcmpc_explicit.problem.file.dimensions import check_dimensions
from lcmpc_explicit.problem.file.document import (
    SECTIONS,
    left_out,
    read_document,
    refuse_lacking,
    write_document,
)
from lcmpc_explicit.problem.file.ranges import read_ranges, read_tolerances, require_nominal_within
from lcmpc_explicit.problem.file.sources import SourceBounds, bound_sources
from lcmpc_explicit.problem.file.text import decode, parse_toml, tidy
from lcmpc_explicit.problem.flow import Flow, read_flow
from lcmpc_explicit.problem.hardware import Adc, Hardware, fit_hardware
from lcmpc_explicit.problem.limits import (
    MAX_CELLS,
    MAX_HORIZON,
    MAX_NAME_LENGTH,
    MAX_NOMINAL_PATTERNS,
)
from lcmpc_explicit.problem.patterns import choose_patterns, pattern_record, read_patterns
from lcmpc_explicit.problem.plant import Plant, make_plant
from lcmpc_explicit.problem.sensors import read_sensors, require_observed, sensor_rows
from lcmpc_explicit.problem.statespace import plant_arguments
from lcmpc_explicit.problem.timer import Patterns, Timer, pulsed_plant


@dataclass(frozen=True)
class _Origin:
    """The file behind a problem, and what was changed since it was read."""

    text: str
    parameters: dict[str, float]
    overridden: tuple[str, ...]  # Parameters set by with_parameters.
    replaced: tuple[str, ...]  # Settings set by replace.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """A limit-cycle FCS-MPC problem with n states, m modes, nu inputs and ny outputs.

    State a converter by its equations with `from_dict`, `from_toml` or `load_problem`. The
    constructor takes matrices instead, so its problem has no parameters and gets no regulator.

    The dynamics go to the attribute ``plant``, always in discrete time. Every other argument
    becomes an attribute of its own name, as a read-only array of the first shape given here.

    Parameters
    ----------
    A : (m, n, n) or (n, n) array_like
    b : (m, n) or (period, m, n) array_like
        In each mode, ``dx/dt`` (or the next state) is ``A x + b``. A ``b`` per phase is held
        through its sample.
    u : (m, nu) array_like
        The control set: the switch values of each mode.
    sample_time : float
        In seconds.
    time : {"continuous", "discrete"}
    C : (m, ny, n) or (ny, n) array_like, optional
    d : (m, ny) or (ny,) array_like, optional
        The outputs are ``C x + d``; by default, the states.
    lower, upper : (n,) array_like
        Finite bounds on the states.
    H : (r, n) array_like, optional
    h : (r,) array_like, optional
        Further constraints ``H x <= h``.
    between_samples : bool
        Prove that the constraints hold at all times, not only at the samples. A timer implies it.
    unidirectional : sequence of str, optional
        The states that a diode stops at 0. Their ``lower`` is moved a little below 0.
    conduction : mapping, optional
        Named inequalities that must hold throughout a sample, such as a diode's
        ``{"D1 conducts": "(1 - s)*iL >= 0"}``. They may use the states, inputs and parameters.
    reference : (1, ny), (period, ny) or (ny,) array_like
    period : int, optional
        The length of the cycle to search for.
    modes : sequence of int, optional
        The cycle's sequence, in place of a search.
    norm : {1, 2, "inf"}
        Combines the outputs' errors into the cycle's cost.
    criterion : {"mean", "rms"}
        Judges the cycle by the mean or the root mean square of its output error.
    max_error : (ny,) array_like, optional
        Limit on the regulator's mean error.
    max_ripple : (ny,) array_like, optional
        Limit on the outputs of the cycle and of the regulator, peak to peak.
    max_switching_frequency : float, optional
        Limit on the switching frequency of both, in Hz.
    horizon : int
    Q : (n, n) or (n,) array_like
    R : (nu, nu) or (nu,) array_like
        Positive definite weights, or their diagonals.
    terminal_set : {"polytopic", "ellipsoidal"}
    P : (period, n, n) or (n, n) array_like, optional
        Terminal costs, in place of the smallest that satisfy the LMI.
    cells : sequence of int, optional
        The table's cells per state.
    adaptive : bool, optional
        Whether to split cells only where needed.
    hardware : Hardware, optional
    timer : Timer, optional
        Makes each mode a pulse pattern. The rows of ``u`` are then the positions between which
        the patterns switch, and ``plant.u`` holds each pattern's duty ratios.
    sensors : mapping, optional
        What each channel reads, as in ``{"vout": "v + ESR*i"}``; by default the states.
    ranges : mapping, optional
        The least and the most of each operating condition, as in ``{"Vin": (10, 14.4)}``.
    tolerances : mapping, optional
        Of parts, as in ``{"L": 0.1}`` or ``{"L": "10%"}``. These two name a file's parameters, so
        give them there, in `from_dict` or through `replace`.
    name : str
    states, inputs, outputs : sequence of str, optional

    Raises
    ------
    InputError
        Names the argument at fault and the remedy.
    """

    name: str
    plant: Plant
    lower: Floats
    upper: Floats
    H: Floats
    h: Floats
    between_samples: bool
    conduction: Mapping[str, str]
    unidirectional: tuple[str, ...]
    reference: Floats
    period: int
    modes: tuple[int, ...] | None
    norm: Literal[1, 2, "inf"]
    criterion: Literal["mean", "rms"]
    max_error: Floats | None
    max_ripple: Floats | None
    max_switching_frequency: float | None
    horizon: int
    Q: Floats
    R: Floats
    terminal_set: Literal["polytopic", "ellipsoidal"]
    P: Floats | None
    cells: tuple[int, ...] | None
    adaptive: bool | None
    hardware: Hardware
    timer: Timer | None
    sensors: Mapping[str, str]
    ranges: Mapping[str, tuple[float, float]]
    tolerances: Mapping[str, float]
    _positions: Plant
    _patterns: Patterns | None
    _conduction: Floats
    _sensors: Floats
    _flow: Flow | None
    _origin: _Origin | None

    def __init__(
        self,
        *,
        A: ArrayLike,
        b: ArrayLike,
        u: ArrayLike,
        sample_time: float,
        time: str = "continuous",
        C: ArrayLike | None = None,
        d: ArrayLike | None = None,
        lower: ArrayLike,
        upper: ArrayLike,
        H: ArrayLike | None = None,
        h: ArrayLike | None = None,
        between_samples: bool = False,
        conduction: Mapping[str, str] | None = None,
        unidirectional: Sequence[str] | None = None,
        reference: ArrayLike,
        period: int | None = None,
        modes: ArrayLike | None = None,
        norm: float | str = 1,
        criterion: str = "mean",
        max_error: ArrayLike | None = None,
        max_ripple: ArrayLike | None = None,
        max_switching_frequency: float | None = None,
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        terminal_set: str = "polytopic",
        P: ArrayLike | None = None,
        cells: ArrayLike | None = None,
        adaptive: bool | None = None,
        hardware: Hardware | None = None,
        timer: Timer | None = None,
        sensors: Mapping[str, str] | None = None,
        ranges: Mapping[str, ArrayLike] | None = None,
        tolerances: Mapping[str, float | str] | None = None,
        name: str = "problem",
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        _flow: Flow | None = None,  # of a plant that is given already sampled
        _origin: _Origin | None = None,
        _patterns: Mapping[str, Any] | None = None,  # that were chosen earlier
    ) -> None:
        if not (isinstance(name, str) and name.strip() and len(name) <= MAX_NAME_LENGTH):
            raise InputError(
                f"name must be text of 1 to {MAX_NAME_LENGTH} characters, not {shown(name)}"
            )
        if not isinstance(adaptive, bool | None):
            raise InputError(f"[table] adaptive must be true or false, not {shown(adaptive)}")
        period = settings.cycle_length(period, modes)
        positions, flow = make_plant(
            A=A,
            b=b,
            C=C,
            d=d,
            u=u,
            sample_time=sample_time,
            time=time,
            states=states,
            inputs=inputs,
            outputs=outputs,
            period=period,
        )
        flow = flow or _flow
        lower, upper = settings.bounds(lower, upper, positions.states)
        stopped = settings.unidirectional(unidirectional, positions.states, flow is not None)
        lower = settings.room_below_zero(lower, upper, positions.states, stopped)
        plant, patterns = positions, None
        if timer is not None:
            patterns = (
                read_patterns(_patterns, timer, positions, flow)
                if _patterns
                else choose_patterns(timer, positions, flow, lower, upper)
            )
            assert flow is not None
            plant = pulsed_plant(positions, flow, patterns)
        m, ny, n = plant.C.shape
        H, h = settings.further_rows(H, h, lower, upper)
        if isinstance(norm, str | float):
            norm = {"1": 1, "2": 2, np.inf: "inf"}.get(norm, norm)  # type: ignore[assignment]
        if max_switching_frequency is not None:
            where = "[cycle] max_switching_frequency"
            max_switching_frequency = checks.positive(max_switching_frequency, where)
        if cells is not None:
            where = "[table] cells"
            cells = checks.integers(checks.per_state(cells, where, n), where, 1, MAX_CELLS)
        parameters = _origin.parameters if _origin else None
        limits, conduction = read_ranges(ranges, parameters), read_conduction(conduction)
        sensors = read_sensors(sensors)
        readings = sensor_rows(sensors, positions, parameters or {})
        require_observed(readings, positions, upper - lower)
        reached = np.where(np.isin(plant.states, stopped), 0, lower)
        vars(self).update(
            name=name,
            plant=plant,
            lower=lower,
            upper=upper,
            H=H,
            h=h,
            between_samples=settings.between_samples(between_samples, flow is not None)
            or bool(timer),
            conduction=conduction,
            unidirectional=stopped,
            reference=settings.reference_rows(reference, ny, period),
            period=period,
            modes=None if modes is None else checks.integers(modes, "[cycle] modes", 0, m - 1),
            norm=choice(norm, "[cycle] norm", (1, 2, "inf")),
            criterion=choice(criterion, "[cycle] criterion", ("mean", "rms")),
            max_error=settings.output_limits(max_error, "max_error", ny),
            max_ripple=settings.output_limits(max_ripple, "max_ripple", ny),
            max_switching_frequency=max_switching_frequency,
            horizon=checks.integer(horizon, "[mpc] horizon", 1, MAX_HORIZON),
            Q=checks.weight(Q, "[mpc] Q", n, "state"),
            R=checks.weight(R, "[mpc] R", len(plant.inputs), "input"),
            terminal_set=choice(terminal_set, "[mpc] terminal_set", ("polytopic", "ellipsoidal")),
            P=None if P is None else settings.terminal_costs(P, n, period),
            cells=cells,
            adaptive=adaptive,
            hardware=fit_hardware(hardware, plant.states, tuple(sensors), reached, upper),
            timer=timer,
            sensors=sensors,
            ranges=limits,
            tolerances=read_tolerances(tolerances, parameters, limits),
            _positions=positions,
            _patterns=patterns,
            _conduction=conduction_rows(conduction, positions, parameters or {}),
            _sensors=readings,
            _flow=flow,
            _origin=_origin,
        )
        if _origin and not _origin.overridden:  # a simulation may set a value beyond its range
            require_nominal_within(self.ranges, _origin.parameters)
        if (self.ranges or self.tolerances) and _is_periodic(self):
            raise InputError(
                "[ranges] and [tolerances] make a regulator, which needs constant sources and a "
                "constant reference; drop them, and simulate other values with `verify --vary`"
            )

    @classmethod
    def from_state_space(
        cls,
        models: Any,
        *,
        u: ArrayLike,
        exogenous: ArrayLike | None = None,
        sample_time: float | None = None,
        **options: Any,
    ) -> Self:
        """Make a problem from python-control or SciPy state-space models.

        Parameters
        ----------
        models : StateSpace or list of StateSpace
            One model whose inputs are a row of ``u`` followed by ``exogenous``; or a list with
            one model per mode, whose inputs are ``exogenous`` alone.
        u : (m, nu) array_like
            The control set.
        exogenous : array_like, optional
            Constant inputs, such as a supply voltage and a load current.
        sample_time : float, optional
            In seconds. Discrete-time models bring their own.
        **options
            The other arguments of `Problem`: ``lower``, ``upper``, ``reference``, ...
        """
        needed = [key for name in ("constraints", "cycle", "mpc") for key in SECTIONS[name][0]]
        check_keys(options, "from_state_space", needed, [*_SETTINGS, "states", "inputs", "outputs"])
        return cls(**plant_arguments(models, u, exogenous, sample_time) | options)

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """Read a problem from the text of a problem file.

        Parameters
        ----------
        text : str
            Unless it gives a ``name``, the problem is called "problem".

        Raises
        ------
        InputError
            Names the place in the text and the remedy.
        """
        if not isinstance(text, str):
            raise InputError(f"expected TOML text, not {shown(text)}; load_problem reads a file")
        return cls._read(decode(text.encode(errors="backslashreplace")), "problem")

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Make a problem from the sections of a problem file, or restore one from `to_dict`.

        Parameters
        ----------
        data : mapping
            A dict for each section, as in ``{"ranges": {"Vin": (10, 14.4)}, "plant": ...}``. Tuples
            and NumPy arrays may stand for lists. The result of `to_dict` is restored bit for bit.

        Raises
        ------
        InputError
            Names the place in ``data`` and the remedy.
        """
        if not isinstance(data, Mapping):
            raise InputError(f"expected a dict, not {shown(data)}; from_toml reads a file's text")
        # Every file has constraints, which `to_dict` never writes, and no file has the other two.
        if "constraints" not in data and ("file" in data or "flow" in data):
            return cls._restore(data)
        return cls.from_toml(write_document(data))

    @classmethod
    def _read(cls, text: str, name: str) -> Self:
        """Read a user's text. No stored table is refused for the checks that are added here."""
        check_dimensions(parse_toml(text))
        problem = cls._from_text(text, name, {}, {})
        require_complete(problem)
        return problem

    @classmethod
    def _from_text(
        cls,
        text: str,
        name: str,
        overrides: Mapping[str, float],
        changes: Mapping[str, Any],
        earlier: Patterns | None = None,
    ) -> Self:
        """The ``earlier`` patterns stay if the timer does, so that each mode keeps its meaning."""
        arguments, values = read_document(text, overrides, changes)
        timing = arguments["timer"], arguments["sample_time"]
        if earlier and timing == (earlier.timer, earlier.sample_time):
            arguments["_patterns"] = pattern_record(earlier)
        origin = _Origin(text, dict(values), tuple(sorted(overrides)), tuple(sorted(changes)))
        arguments.setdefault("name", name)
        problem = cls(**arguments, _origin=origin)
        if fault := sources_of(problem).fault:
            raise InputError(fault)
        return problem

    def _reread(
        self, origin: _Origin, overrides: Mapping[str, float], changes: Mapping[str, Any]
    ) -> Self:
        return self._from_text(
            origin.text,
            self.name,
            {key: origin.parameters[key] for key in origin.overridden} | dict(overrides),
            {key: getattr(self, key) for key in origin.replaced} | dict(changes),
            self._patterns,
        )

    @property
    def parameters(self) -> Mapping[str, float]:
        """The values of the file's ``[parameters]``; empty for a problem made from arrays."""
        return MappingProxyType(self._origin.parameters if self._origin else {})

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """Evaluate the file again with other values; parameters that use them follow.

        Earlier changes by this method and by `replace` are kept.
        """
        if self._origin is None:
            raise InputError(
                "this problem was made from arrays and has no parameters; "
                "write it as a problem file or for Problem.from_dict, or make a new Problem"
            )
        if not isinstance(values, Mapping):
            raise InputError(f'expected a mapping such as {{"L": 1e-4}}, not {shown(values)}')
        return self._reread(self._origin, {tidy(str(k)): v for k, v in values.items()}, {})

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other settings: any attribute but ``plant`` and ``parameters``.

        A new ``period`` drops a fixed sequence, and new ``modes`` set the period. Expressions
        of time are evaluated again for a new period.
        """
        check_keys(changes, "replace", (), _SETTINGS)
        if changes.keys() & {"period", "modes"}:
            changes.setdefault("modes", None)
            period = changes.get("period", self.period if changes["modes"] is None else None)
            changes["period"] = settings.cycle_length(period, changes["modes"])
        origin = self._origin
        if origin is not None:
            if _is_periodic(self) and changes.get("period", self.period) != self.period:
                return self._reread(origin, {}, changes)
            replaced = tuple(sorted({*origin.replaced, *changes}))
            origin = _Origin(origin.text, origin.parameters, origin.overridden, replaced)
        arguments = vars(self._positions) | {key: getattr(self, key) for key in _SETTINGS} | changes
        if self._patterns and "timer" not in changes:
            arguments["_patterns"] = pattern_record(self._patterns)
        return type(self)(**arguments, time="discrete", _flow=self._flow, _origin=origin)

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON data with the exact discrete matrices and the file's text.

        With a timer, those are the matrices of the positions, from which the patterns' follow.
        """
        data = {"plant": _plain(self._positions)}
        data |= {key: _plain(getattr(self, key)) for key in _SETTINGS}
        data["patterns"] = self._patterns and pattern_record(self._patterns)
        if self.hardware.clock is None:
            del data["hardware"]["clock"]
        data = {key: value for key, value in data.items() if value or key not in _IF_GIVEN}
        return data | {"flow": _plain(self._flow), "file": _plain(self._origin)}

    @classmethod
    def _restore(cls, data: Mapping[str, Any]) -> Self:
        """Check the result of `to_dict` and restore the problem, bit for bit."""
        required = [key for key in ("plant", "file", *_SETTINGS) if key not in _ADDED | _IF_GIVEN]
        data = (
            _ADDED
            | _IF_GIVEN
            | dict(check_keys(data, "stored problem", required, _ADDED | _IF_GIVEN))
        )
        hardware = _record(Hardware, data["hardware"], "hardware", optional=("clock",))
        if hardware["adc"] is not None:
            hardware["adc"] = Adc(**_record(Adc, hardware["adc"], "adc"))
        arguments = _record(Plant, data["plant"], "plant") | {key: data[key] for key in _SETTINGS}
        arguments["hardware"] = Hardware(**hardware)
        if data["timer"] is not None:
            arguments["timer"] = Timer(**_record(Timer, data["timer"], "timer"))
            arguments["_patterns"] = data["patterns"]
        origin = None if data["file"] is None else _restore_origin(data["file"])
        if data["flow"] is not None:
            shape = checks.floats(arguments["b"], "b").shape
            arguments["_flow"] = read_flow(data["flow"], *(1, 1, 1, *shape)[-3:])
        return cls(**arguments, time="discrete", _origin=origin)

    @cached_property
    def fingerprint(self) -> str:
        """Hex SHA-256 of the numbers and names; comments and layout do not count."""
        data = self.to_dict()
        data["file"] = None
        if not self.between_samples:  # as in format 1, so that exports still match their problem
            data = {key: value for key, value in data.items() if key not in _ADDED}
        if is_regulated(self):  # the nominal matrices do not say how the plant varies
            document = parse_toml(text_of(self))
            equations = [
                document["plant"],
                document.get("parameters"),
                document["cycle"]["reference"],
            ]
            equations.append({name: self.parameters[name] for name in changes_of(self)[0]})
            data["equations"] = "".join(json.dumps(equations, sort_keys=True).split())
        if self.conduction:
            data["conduction"] = ["".join(text.split()) for text in self.conduction.values()]
            data["conduction"].append(self._conduction.tolist())
        if self.sensors:  # their order counts, and their names do not
            data["sensors"] = ["".join(text.split()) for text in self.sensors.values()]
            data["sensors"].append(self._sensors.tolist())
        data["plant"]["outputs"] = ["".join(output.split()) for output in self.plant.outputs]
        return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()

    @cached_property
    def _sources(self) -> SourceBounds:
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return bound_sources(text_of(self), self.parameters, self._positions, self._flow, size)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickling would hand worker processes writable arrays.
        return type(self).from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: states {', '.join(self.plant.states)}; "
            f"{len(self.plant.u)} modes, period {self.period}, horizon {self.horizon}>"
        )


_SETTINGS = tuple(f.name for f in fields(Problem) if f.name != "plant" and f.name[0] != "_")
_ADDED: dict[str, Any] = {"between_samples": False, "flow": None}  # format 1 lacks these
# These are stored only if they are given.
_IF_GIVEN: dict[str, Any] = dict.fromkeys(
    (
        "max_error",
        "ranges",
        "tolerances",
        "conduction",
        "unidirectional",
        "timer",
        "patterns",
        "sensors",
    )
)


def flow_of(problem: Problem) -> Flow | None:
    """Each position between the samples; None in discrete time, and in a table of format 1."""
    return problem._flow


def positions_of(problem: Problem) -> Plant:
    """The plant whose modes are the rows of the control set. Without a timer, it is ``plant``."""
    return problem._positions


def patterns_of(problem: Problem) -> Patterns | None:
    """What each mode is made of, if the problem has a timer."""
    return problem._patterns


def sensors_of(problem: Problem) -> Floats:
    """``S`` (P, channels, n + 1): in position p, the readings are ``S[p] @ [x, 1]``."""
    return problem._sensors


def reading_names(problem: Problem) -> tuple[str, ...]:
    """The name of each reading that the controller takes, in order."""
    return tuple(problem.sensors) or problem.plant.states


def reads_states(problem: Problem) -> bool:
    """Whether the readings are the states themselves, in their order."""
    texts = tuple(text.strip() for text in problem.sensors.values())
    return texts in ((), problem.plant.states)


def sources_of(problem: Problem) -> SourceBounds:
    """Proven bounds on the sources that move, worked out from the file and never stored."""
    return problem._sources


def conduction_of(problem: Problem) -> Floats:
    """``F`` (P, k, n + 1): the equations of position p are true while ``F[p] @ [x, 1] <= 0``."""
    return problem._conduction


def is_regulated(problem: Problem) -> bool:
    """Whether the problem gets a regulator.

    It does if it has ranges or tolerances, or if it asks for more than the nominal kinds can do.
    """
    if problem.ranges or problem.tolerances:
        return True
    wanted = nominal_refusal(problem) or (problem.timer and problem.unidirectional)
    return bool(wanted) and can_be_regulated(problem)


def can_be_regulated(problem: Problem) -> bool:
    """Whether it has what a regulator needs: a file, constant sources and a constant reference."""
    return bool(text_of(problem)) and not _is_periodic(problem)


def nominal_refusal(problem: Problem) -> str | None:
    """Why no kind for the nominal plant can be built, with a remedy; None if they can."""
    if not reads_states(problem):
        return "it looks up the states themselves, and [sensors] reads others; drop [sensors]"
    if problem.timer and (modes := len(problem.plant.A)) > MAX_NOMINAL_PATTERNS:
        return (
            f"it tries every mode in every cell, and [timer] makes {modes} modes where it takes "
            f"{MAX_NOMINAL_PATTERNS}; use fewer levels"
        )
    return None


def defaults_of(problem: Problem) -> set[str]:
    """Those of period, horizon, Q and R that neither the file nor `Problem.replace` has given."""
    text = text_of(problem)
    return left_out(parse_toml(text)) - set(changes_of(problem)[1]) if text else set()


def require_complete(problem: Problem) -> None:
    """Refuse a problem that gets no regulator, and yet leaves out what only a regulator may."""
    if (lacking := defaults_of(problem)) and not is_regulated(problem):
        refuse_lacking(lacking)


def _is_periodic(problem: Problem) -> bool:
    return len(problem.plant.b) > 1 or len(problem.reference) > 1


def changes_of(problem: Problem) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The parameters and the settings that no longer have the values of the file's text."""
    return (problem._origin.overridden, problem._origin.replaced) if problem._origin else ((), ())


def text_of(problem: Problem) -> str:
    """The text of the problem's file; empty if it was made from arrays."""
    return problem._origin.text if problem._origin else ""


def _plain(value: object) -> Any:
    if isinstance(value, Plant | Hardware | Adc | Timer | Flow | _Origin):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value


def _record(kind: type, data: object, key: str, optional: Sequence[str] = ()) -> dict[str, Any]:
    required = [field.name for field in fields(kind) if field.name not in optional]
    return dict(check_keys(data, f"stored problem, {key}", required, optional))


def _restore_origin(data: object) -> _Origin:
    file, where = _record(_Origin, data, "file"), "stored problem, file"
    text, values = file["text"], file["parameters"]
    overridden, replaced = (checks.labels(file[key], where) for key in ("overridden", "replaced"))
    if not (
        isinstance(text, str)
        and isinstance(values, Mapping)
        and set(overridden) <= set(values)
        and set(replaced) <= set(_SETTINGS)
    ):
        raise InputError(f"{where}: the record is damaged; build it again from the problem file")
    numbers = checks.shaped(list(values.values()), where, "its parameters", (len(values),))
    return _Origin(text, dict(zip(values, numbers.tolist(), strict=True)), overridden, replaced)
