"""Brings in what lies outside docs/: the README, and a listing of each file that a page links to.

The listings are written to docs/files.
"""

import os
import re
from pathlib import Path

from generated import write_folder
from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
README = ROOT / "README.md"
LINK = re.compile(r"(?<=\]\()(?!https?:)[\w./-]+(?=[#)])")
LANGUAGES = {".py": "python", ".pyx": "cython", ".c": "c", ".h": "c", ".f90": "fortran"}


def targets(page: Path) -> list[Path]:
    links = LINK.findall(page.read_text(encoding="utf-8"))
    paths = [(page.parent / link).resolve() for link in links]
    return [path for path in paths if path.exists() and not path.is_relative_to(DOCS)]


def listing_name(path: Path) -> str:
    return re.sub(r"\W", "-", path.relative_to(ROOT).as_posix()) + ".md"


def listings(path: Path) -> dict[str, str]:
    """The page of a file, or the pages of a folder and of all that it holds."""
    name, pages = path.relative_to(ROOT).as_posix(), {}
    text = f"---\norphan: true\nnosearch: true\n---\n# `{name}`\n\n"
    if path.is_dir():
        for child in sorted(path.glob("[!._]*")):
            if child.name != "build":
                text += f"- [`{child.name}`]({listing_name(child)})\n"
                pages |= listings(child)
    else:
        language = LANGUAGES.get(path.suffix, "text")
        text += f"{{download}}`Download </../{name}>`\n\n"
        text += f"```{{literalinclude}} /../{name}\n:language: {language}\n```\n"
    return pages | {listing_name(path): text}


def write_listings(app: Sphinx) -> None:
    pages = {}
    for path in {path for page in [README, *DOCS.glob("*.md")] for path in targets(page)}:
        pages |= listings(path)
    write_folder(DOCS / "files", pages)


def relinked(text: str, folder: Path) -> str:
    """The Markdown of a page in `folder`, with links that hold in docs/."""

    def address(link: re.Match[str]) -> str:
        path = (folder / link[0]).resolve()
        if not path.exists():
            return link[0]
        if path.is_relative_to(DOCS):
            return Path(os.path.relpath(path, DOCS)).as_posix()
        return f"files/{listing_name(path)}"

    return LINK.sub(address, text)


def read_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        app.env.note_dependency(README)
        source[0] = relinked(README.read_text(encoding="utf-8"), ROOT) + "\n" + source[0]
    elif "/" not in name:
        source[0] = relinked(source[0], DOCS)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_listings)
    app.connect("source-read", read_page)
