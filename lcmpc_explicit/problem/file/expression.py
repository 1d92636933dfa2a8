"""Evaluation of expressions on affine forms, which decides affinity without sampling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import shaped, shown, suggestion
from lcmpc_explicit.problem.file.syntax import Step, parse

_WAVES = {"sin": np.sin, "cos": np.cos, "tan": np.tan}
FUNCTIONS: dict[str, Any] = _WAVES | {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "tanh": np.tanh,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "abs": np.abs,
}
CONSTANTS = {"pi": math.pi, "π": math.pi}
_NOT_PERIODIC = "time must be periodic: use t only as in sin(w*t + phi), cos(...) or tan(...)"


@dataclass(frozen=True)
class Form:
    """The value ``offset + slope @ (x, t)``.

    Time is carried as one more variable until a sine takes it in. What is left of it is then
    bounded by construction, and a ramp or a decay cannot pass for periodic.
    """

    offset: Any  # A float64, or an array like Scope.times when it varies with time.
    slope: Floats  # (n + 1,)
    rates: frozenset[float] = frozenset()  # The angular frequencies in offset, in rad/s.


@dataclass(frozen=True)
class Scope:
    """What the names in an expression mean at one place of the file."""

    values: Mapping[str, float]
    # The user's names that have no value here, with the reason. They still hide pi, t and sin.
    barred: Mapping[str, str] = field(default_factory=dict)
    states: tuple[str, ...] = ()
    times: Floats | None = None  # The instants to evaluate at; None where t is not allowed.

    def evaluate(self, value: object, where: str) -> Form:
        """Evaluate a TOML number or an expression."""
        if not isinstance(value, str):
            return self._constant(float(shaped(value, where, "or an expression", ())))
        try:
            with np.errstate(all="raise", under="ignore"):
                return self._run(parse(value))
        except FloatingPointError as error:
            reason = "overflows" if "overflow" in str(error) else "is undefined"
            raise InputError(
                f"{where} = {shown(value)}: the value {reason}; look for a division by zero, "
                "a root of a negative number or a huge power"
            ) from None
        except InputError as error:
            raise InputError(f"{where} = {shown(value)}: {error}") from None

    def numbers(self, value: object, where: str, depth: int = 0) -> Any:
        """Evaluate a constant, or nested lists of constants."""
        if not isinstance(value, list):
            return float(self.evaluate(value, where).offset)
        if depth == 3:
            raise InputError(f"{where}: lists are nested too deeply; remove a pair of brackets")
        return [self.numbers(item, f"{where}[{i}]", depth + 1) for i, item in enumerate(value)]

    def _constant(self, number: float) -> Form:
        return Form(np.float64(number), np.zeros(len(self.states) + 1))

    def _run(self, steps: tuple[Step, ...]) -> Form:
        stack: list[Form] = []
        for kind, word, number in steps:
            if kind == "number":
                if word in self.values or word in self.states:
                    raise InputError(
                        f"{word!r} after a number could be your own {word} or an SI prefix or "
                        f"unit; write *{word} for the product, or the plain number {number!r}"
                    )
                stack.append(self._constant(number))
            elif kind == "name":
                stack.append(self._lookup(word))
            elif kind == "call":
                stack.append(self._call(word, stack.pop()))
            elif kind == "negate":
                stack.append(self._combine("*", self._constant(-1), stack.pop()))
            else:
                right = stack.pop()
                stack.append(self._combine(kind, stack.pop(), right))
        if stack[0].slope[-1]:
            raise InputError(_NOT_PERIODIC)
        return stack[0]

    def _lookup(self, name: str) -> Form:
        if name in self.values:
            return self._constant(self.values[name])
        form = self._constant(0)
        if name in self.states:
            form.slope[self.states.index(name)] = 1
        elif name in self.barred:
            raise InputError(f"{name!r} {self.barred[name]}")
        elif name in CONSTANTS:
            return self._constant(CONSTANTS[name])
        elif name == "t" and self.times is not None:
            form.slope[-1] = 1
        elif name == "t":
            raise InputError("time t may stand only in the reference and in the source term b")
        elif name in FUNCTIONS:
            raise InputError(f"{name!r} is a function; write {name}(...)")
        else:
            hint = suggestion(name, [*self.values, *self.states, "pi"])
            raise InputError(f"unknown name {name!r}; add it to [parameters], or {hint}")
        return form

    def _call(self, name: str, form: Form) -> Form:
        if name in self.values or name in self.states or name in self.barred:
            raise InputError(f"{name!r} is your own name, not a function; write {name}*(...)")
        if name not in FUNCTIONS:
            raise InputError(f"unknown function {name!r}; {suggestion(name, FUNCTIONS)}")
        if name in _WAVES and (rate := float(form.slope[-1])) and self.times is not None:
            offset = form.offset + rate * self.times
            form = Form(offset, np.append(form.slope[:-1], 0), form.rates | {abs(rate)})
        self._require_constant(form, f"it takes {name}() of")
        return replace(form, offset=FUNCTIONS[name](form.offset))

    def _combine(self, sign: str, left: Form, right: Form) -> Form:
        rates = left.rates | right.rates
        if sign in "+-":
            add = np.add if sign == "+" else np.subtract
            return Form(add(left.offset, right.offset), add(left.slope, right.slope), rates)
        if sign == "^":
            self._require_constant(right, "an exponent holds")
            if not right.rates and right.offset == 1:
                return left
            self._require_constant(left, "it takes a power of")
            return Form(np.power(left.offset, right.offset), left.slope, rates)
        if sign == "*" and not left.slope.any():
            left, right = right, left
        self._require_constant(
            right, f"it multiplies {self._variable(left)} by" if sign == "*" else "it divides by"
        )
        scale = np.multiply if sign == "*" else np.divide
        if not right.rates:
            return Form(scale(left.offset, right.offset), scale(left.slope, right.offset), rates)
        if left.slope[:-1].any():
            raise InputError(
                f"the coefficient of {self._variable(left)} varies with time; "
                "t may enter only the source term, which is added"
            )
        self._require_constant(left, "")
        return Form(scale(left.offset, right.offset), left.slope, rates)

    def _variable(self, form: Form) -> str:
        return (*self.states, "t")[int(np.argmax(form.slope != 0))]

    def _require_constant(self, form: Form, action: str) -> None:
        if form.slope[:-1].any():
            raise InputError(
                f"not affine in the states: {action} {self._variable(form)}; "
                "linearise that term about the operating point"
            )
        if form.slope[-1]:
            raise InputError(_NOT_PERIODIC)
