"""Keeps a folder of generated pages up to date."""

from pathlib import Path


def write_folder(folder: Path, pages: dict[str, str]) -> None:
    """Leave just these pages in the folder. An unchanged one keeps its date, and is not rebuilt."""
    folder.mkdir(exist_ok=True)
    for path in folder.iterdir():
        if path.read_text(encoding="utf-8") != pages.get(path.name):
            path.unlink()
    for name, text in pages.items():
        if not (folder / name).exists():
            (folder / name).write_text(text, encoding="utf-8")
