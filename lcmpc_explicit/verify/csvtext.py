"""Keep users' text from being read as a formula by a spreadsheet."""


def as_text(name: str) -> str:
    """``name`` on one line, behind an apostrophe if it starts as a formula would."""
    name = " ".join(name.split())
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
