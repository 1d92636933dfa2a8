"""What the site adds to docs/: the README, the docstrings, and a search that works from disk."""

import json
import logging
import re
from pathlib import Path

from mkdocs.structure.files import File

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
log = logging.getLogger("mkdocs.hooks")

# A browser starts no worker from a file on disk, but it does start one from text in memory.
WORKER_FROM_TEXT = """if (location.protocol === "file:") {
  const script = URL.createObjectURL(new Blob([%s], {type: "text/javascript"}));
  window.Worker = class extends Worker { constructor() { super(script); } };
}
"""


def readme_page():
    """The README, with its links as seen from docs/, so that MkDocs checks them like the rest."""
    text = (ROOT / "README.md").read_text("utf-8")
    return re.sub(r"\]\((?!https?:|#)", "](../", text).replace("](../docs/", "](")


def names_by_job():
    """The public names, from the table in docs/api.md."""
    page = (ROOT / "docs/api.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| (\w[\w ]*) \| (`.*`) \|$", page.split("| Job | Names |")[1])
    return {job: re.findall(r"`(\w+)`", names) for job, names in rows}


def reference_page():
    parts = [
        "# Python reference",
        "This page comes from the docstrings. [Python API](api.md) shows the names in use.",
    ]
    for job, names in names_by_job().items():
        parts += [f"## {job}", *(f"::: lcmpc_explicit.{name}" for name in names)]
    return "\n\n".join(parts)


def on_files(files, config):
    (worker,) = (file for file in files if re.search(r"workers/search.*\.js$", file.src_uri))
    added = {
        "overview.md": readme_page(),
        "names.md": reference_page(),
        "assets/style.css": (HERE / "style.css").read_text("utf-8"),
        "assets/iframe-worker.js": WORKER_FROM_TEXT % json.dumps(worker.content_string),
    }
    for name, text in added.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        for names in names_by_job().values():
            for name in names:
                markdown = markdown.replace(f"`{name}`", f"[`{name}`][lcmpc_explicit.{name}]")
    return markdown.replace("](../README.md", "](overview.md")


def on_post_page(html, page, **_):
    for address in re.findall(r'(?:\bsrc|<link[^>]*\bhref)="((?:https?:)?//[^"]*)', html):
        log.warning("%s loads %s from another host", page.file.src_uri, address)
