"""Writes a page for each public function and class to docs/api, and links their names to it."""

import dataclasses
import importlib
import inspect
from functools import cached_property
from pathlib import Path
from typing import Any

from docutils import nodes
from generated import write_folder
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

MODULES = ("pysysid", "pysysid.twod", "pysysid.twod.pde", "pysysid.hermite")


def public_objects() -> dict[str, Any]:
    """Each function and class once, under the first of its public names, less "pysysid."."""
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                names.setdefault(value, f"{module.__name__}.{name}".removeprefix("pysysid."))
    return {name: value for value, name in names.items()}


PUBLIC = public_objects()


def members(kind: type) -> list[str]:
    """Methods and properties. The class's docstring describes its fields."""
    fields = getattr(kind, "__dataclass_fields__", {})
    return [
        name
        for name, member in inspect.getmembers(kind)
        if not (name.startswith("_") or name in fields or hasattr(Exception, name))
        and not inspect.ismemberdescriptor(member)
        and (
            callable(member)
            or inspect.isdatadescriptor(member)
            or isinstance(member, cached_property)
        )
    ]


def page(name: str, value: Any) -> str:
    """An orphan: in the sidebar of every page, these would take most of the build's time."""
    text = f":orphan:\n\n:doc:`/reference`\n\n{name}\n{'=' * len(name)}\n\n"
    module, _, own = f"pysysid.{name}".rpartition(".")
    text += f".. currentmodule:: {module}\n\n"
    if not inspect.isclass(value):
        return text + f".. autofunction:: {own}\n"
    bases = [f"`{key}`" for key, base in PUBLIC.items() if base in value.__mro__[1:]]
    if bases:
        text += f"This class also has the attributes of {' and '.join(bases)}.\n\n"
    text += f".. autoclass:: {own}\n"
    if names := members(value):
        text += f"   :members: {', '.join(names)}\n   :inherited-members:\n"
    return text


def page_name(name: str) -> str:
    """Unique where case is ignored too, as in `residuals` and `Residuals`."""
    return f"{name}-class" if inspect.isclass(PUBLIC[name]) else name


def write_pages(app: Sphinx) -> None:
    pages = {f"{page_name(name)}.rst": page(name, value) for name, value in PUBLIC.items()}
    write_folder(Path(app.srcdir) / "api", pages)


def hide_result_signature(
    app: Sphinx, what: str, name: str, value: Any, *_: Any
) -> tuple[str, None] | None:
    """Users read results, and do not construct them."""
    return ("", None) if what == "class" and dataclasses.is_dataclass(value) else None


def link_names(app: Sphinx, page: nodes.document) -> None:
    """In the Markdown pages, code that is just a public name becomes a link."""
    if "/" in app.env.docname:
        return
    homes = ("twod.", "") if app.env.docname.startswith("two-dimensional") else ("",)
    for code in list(page.findall(nodes.literal)):
        name = code.astext().removeprefix("ps.").removeprefix("pysysid.")
        found = [home + name for home in homes if home + name in PUBLIC]
        if found and not isinstance(code.parent, nodes.reference | nodes.title | nodes.inline):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=f"pysysid.{found[0]}")
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-signature", hide_result_signature, priority=400)
    app.connect("doctree-read", link_names)
