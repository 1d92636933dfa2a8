"""Run the Python blocks of docs/gallery.md, and put the figure that each ends with below it.

The tables that the blocks open are built from the packaged examples of the same names. They are
kept in out/gallery for as long as the package stays the same.
"""

import ast
import contextlib
import hashlib
import io
import logging
import re
import shutil
import textwrap
from pathlib import Path

from mkdocs.structure.files import File

import lcmpc_explicit as lc
from lcmpc_explicit.problem import example_text

CACHE = Path(__file__).parents[2] / "out/gallery"
BLOCK = re.compile(r"```python\n(.*?)```\n", re.DOTALL)
TABLE = re.compile(r'open_table\("(tables/([\w-]+)\.zarr)"\)')
log = logging.getLogger("mkdocs.gallery")


def working_folder():
    """The folder for this state of the package. Those of earlier states are removed."""
    digest = hashlib.sha256()
    for file in sorted(Path(lc.__file__).parent.rglob("*")):
        if file.is_file() and "__pycache__" not in file.parts:
            digest.update(file.read_bytes())
    folder = CACHE / digest.hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    for earlier in set(CACHE.glob("*/")) - {folder}:
        shutil.rmtree(earlier)
    return folder


def draw(code, namespace):
    """Run a block as a notebook does, and return the figure of its last line as a PNG."""
    *statements, last = ast.parse(code).body
    exec(compile(ast.Module(statements, []), "gallery.md", "exec"), namespace)
    figure = eval(ast.unparse(last), namespace)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def folded_file(example):
    text = f"```toml\n{example_text(example).strip()}\n```"
    return f'\n??? example "The problem file of {example}"\n\n{textwrap.indent(text, "    ")}\n'


def on_files(files, config):
    page, namespace = files.get_file_from_path("gallery.md"), {}

    def illustrate(block):
        examples = TABLE.findall(block[1])
        for path, example in examples:
            if not Path(path).exists():
                log.info("Building the table of %s", example)
                lc.build_table(lc.compute_design(lc.load_problem(example)), path)
        picture = draw(block[1], namespace)
        name = f"images/gallery/{hashlib.sha256(picture).hexdigest()[:12]}.png"
        files.append(File.generated(config, name, content=picture))
        folded = "".join(folded_file(example) for _, example in examples)
        return f"{block[0]}\n![The figure that this code draws]({name})\n{folded}"

    text = page.content_string
    with contextlib.chdir(working_folder()):
        page.content_string = BLOCK.sub(illustrate, text)
