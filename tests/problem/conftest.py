import pytest

from lcmpc_explicit.problem import example_text, load_problem


@pytest.fixture
def edited(tmp_path):
    """Load an example after replacing pieces of its text."""

    def load(name, edits=(), *, append="", encoding="utf-8", newline="\n"):
        text = example_text(name)
        for old, new in dict(edits).items():
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "edited.toml"
        path.write_text(text + append, encoding=encoding, newline=newline)
        return load_problem(path)

    return load
