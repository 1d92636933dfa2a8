"""Tables and lines of text that several folders print."""

import html
import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple


def format_table(header: list[str], rows: list[list[str]]) -> list[str]:
    """Return the indented lines of a table with right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  " + "  ".join(map(str.rjust, row, widths)) for row in (header, *rows)]


def format_warnings(warnings: Iterable[str]) -> list[str]:
    """Return a line for each warning."""
    return [f"warning: {sentence}" for sentence in warnings]


def format_numbers(values: Iterable[float]) -> str:
    """Write a few numbers to five digits."""
    return ", ".join(f"{value:.5g}" for value in values)


def round_up(value: float, digits: int, *, size: float = 0.0, slack: float = 0.0) -> float:
    """Round up to so many significant digits of ``size``, which by default is the value itself.

    A value that exceeds a round number by no more than ``slack`` of the last digit becomes that.
    """
    power = math.floor(math.log10(size or value)) + 1 - digits
    return float(f"{math.ceil(value / 10.0**power - slack)}e{power}")


def as_text(name: str) -> str:
    """``name`` on one line, behind an apostrophe if it starts as a formula would."""
    name = " ".join(name.split())
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def distinct_names(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The names, with ``_`` appended where one would repeat an earlier one or one that is taken."""
    names, used, found = list(names), set(taken), []
    for name in names:
        if name in used:
            while name in used or name in names:
                name += "_"
        used.add(name)
        found.append(name)
    return found


class Section(NamedTuple):
    """A heading, and the label and text of each fact under it."""

    title: str
    rows: list[tuple[str, str]]


def format_sections(sections: Iterable[Section]) -> list[str]:
    """Return the lines of these sections, for a terminal."""
    return [
        line
        for title, rows in sections
        for line in (title, *(f"  {label:<12} {text}" for label, text in rows))
    ]


def format_html(text: str) -> str:
    """Return printed sections as HTML. Indented lines make a table, and the rest are headings."""
    parts = []
    for is_indented, lines in itertools.groupby(text.splitlines(), lambda line: line[:1] == " "):
        if is_indented:
            parts.append(_html_table([re.split(" {2,}", line.strip()) for line in lines]))
        else:
            parts += map(_html_heading, filter(None, lines))
    return f"<div>{''.join(parts)}</div>"


def _html_heading(line: str) -> str:
    is_alarm = line.startswith(("warning:", "FAILED")) or "NOT PROVEN" in line
    style = "font-weight: bold; color: #d93025" if is_alarm else "font-weight: bold"
    return f'<p style="{style}">{html.escape(line)}</p>'


def _html_table(rows: list[list[str]]) -> str:
    """Only the last cell of a row may wrap, and it spans the columns that are left."""
    style, lines = "text-align: left; vertical-align: top; padding: 0.15em 0.7em", []
    for row in rows:
        *labels, last = map(html.escape, row)
        cells = "".join(f'<td style="{style}; white-space: nowrap">{one}</td>' for one in labels)
        span = max(map(len, rows)) - len(labels)
        lines.append(f'<tr>{cells}<td colspan="{span}" style="{style}">{last}</td></tr>')
    return f'<table style="margin: 0 0 0.8em">{"".join(lines)}</table>'


class Displayed:
    """A result that a notebook displays with all that it prints."""

    def _repr_html_(self) -> str:
        return format_html(str(self))
