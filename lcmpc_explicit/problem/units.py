"""The units of the states and outputs, where a problem file writes them on its numbers."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from lcmpc_explicit.problem.file.syntax import parse, unit_symbol
from lcmpc_explicit.problem.file.text import parse_toml
from lcmpc_explicit.problem.problem import Problem, text_of

_OF_STATES = {
    "constraints": ("lower", "upper"),
    "hardware": ("measurement_error", "disturbance"),
    "adc": ("gain", "offset"),
}
_OF_OUTPUTS = {"cycle": ("reference", "max_error", "max_ripple")}


class Units(NamedTuple):
    """A symbol such as "V" for each state and output; "" where the file gives none, or two."""

    states: tuple[str, ...]
    outputs: tuple[str, ...]


def find_units(problem: Problem) -> Units:
    """Read them off the bounds, the reference and the errors. An output may be a state itself."""
    document, plant = parse_toml(text_of(problem)), problem.plant
    if problem.sensors:  # the errors and the ADC are then not those of the states
        document = {key: one for key, one in document.items() if key not in ("hardware", "adc")}
    found: dict[str, set[str]] = {}
    for names, places in ((plant.states, _OF_STATES), (plant.outputs, _OF_OUTPUTS)):
        rows = [document.get(section, {}).get(key) for section in places for key in places[section]]
        for row in (row if isinstance(row, list) else [row] for row in rows):
            for name, value in zip(names, row, strict=True) if len(row) == len(names) else ():
                unit = _unit(value, document.get("parameters", {}))
                found.setdefault(name.strip(), set()).add(unit)

    def symbols(names: Iterable[str]) -> tuple[str, ...]:
        given = (found.get(name.strip(), set()) - {""} for name in names)
        return tuple(min(units) if len(units) == 1 else "" for units in given)

    return Units(symbols(plant.states), symbols(plant.outputs))


def _with_units(names: Iterable[str], units: Iterable[str]) -> list[str]:
    """Labels such as "vC (V)"."""
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]


def state_labels(problem: Problem) -> list[str]:
    """Each state's name, with its unit if that is known."""
    return _with_units(problem.plant.states, find_units(problem).states)


def output_labels(problem: Problem) -> list[str]:
    """The same for each output."""
    return _with_units(problem.plant.outputs, find_units(problem).outputs)


def parameter_labels(problem: Problem, names: Iterable[str]) -> list[str]:
    """The same for these parameters."""
    parameters, names = parse_toml(text_of(problem)).get("parameters", {}), list(names)
    return _with_units(names, (_unit(parameters[name], parameters) for name in names))


def _unit(value: object, parameters: Mapping[str, Any]) -> str:
    """The unit of a lone number or parameter, with any sign; arithmetic is not followed."""
    for _ in range(len(parameters) + 1):
        steps = parse(value) if isinstance(value, str) else ()
        steps = tuple(step for step in steps if step.kind != "negate")
        if len(steps) != 1:
            break
        if steps[0].kind == "number":
            return unit_symbol(steps[0].word)
        value = parameters.get(steps[0].word)
    return ""
