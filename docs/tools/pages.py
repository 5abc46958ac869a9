"""MkDocs hooks for the pages that are made from outside this folder: the READMEs, the licence,
the notebooks with their saved outputs, and the commands' help."""

import argparse
import os
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

from rpf_opt.cli.parser import make_parser

ROOT = Path(__file__).parents[2]
# A file of the repository, and its page.
PAGES = {"README.md": "index.md", "models/README.md": "models.md", "LICENSE": "licence.md"} | {
    f"notebooks/{path.name}": f"notebooks/{path.stem}.md"
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
}
_SOURCES = {page: source for source, page in PAGES.items()}


def on_files(files: Files, config: Any) -> None:
    made: dict[str, str | bytes] = {"commands.md": _commands()}
    for source, page in PAGES.items():
        if source.endswith(".ipynb"):
            pictures = {"unique_key": Path(source).stem}
            made[page], found = MarkdownExporter().from_filename(str(ROOT / source), pictures)
            made |= {f"notebooks/{name}": data for name, data in found["outputs"].items()}
        else:
            made[page] = (ROOT / source).read_text(encoding="utf-8")
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. Point them at the site's pages."""
    here = page.file.src_uri
    folder = posixpath.dirname(_SOURCES.get(here, f"docs/{here}"))

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        target = PAGES.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    return re.sub(r"(?<=\]\()(?!http)[^)#]+", moved, markdown)


def _commands() -> str:
    os.environ["COLUMNS"] = "92"  # argparse wraps to the terminal
    parser = make_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    parts = [f"# Commands\n\n```text\n{parser.format_help()}```\n"]
    for name, each in commands.choices.items():
        parts.append(f"## {name}\n\n```text\n{each.format_help()}```\n")
    return "\n".join(parts)
