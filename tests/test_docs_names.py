"""The reference has every public name, and the manual mentions nothing that the code lacks."""

import builtins
import contextlib
import functools
import importlib
import inspect
import io
import re
from pathlib import Path

import numpy as np
import pytest
import scipy

import pysysid as ps
from pysysid.cli import COMMANDS, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = ("pysysid", "pysysid.twod", "pysysid.twod.pde", "pysysid.hermite")
PUBLIC = {}
for module in map(importlib.import_module, MODULES):
    for key in module.__all__:
        value = getattr(module, key)
        if not inspect.ismodule(value) and value not in PUBLIC.values():
            PUBLIC[f"{module.__name__}.{key}".removeprefix("pysysid.")] = value

# Where a bare word in backticks may come from: the product, and what builds and measures it.
SOURCES = (
    "pysysid/**/*.py", "pyx/*", "csrc/**/*.h", "csrc/*.txt", "benchmarks/*.py", "examples/*.py",
    "examples/*/*.*", "Makefile", "setup.py", "pyproject.toml",
)  # fmt: skip
# Words of other tools, and names that an export makes from the user's own.
FOREIGN = {"--gc-sections", "libm", "rtol=", "correct_gps", "valve_init", "valve_step"}


def keywords(function):
    with contextlib.suppress(TypeError, ValueError):
        return set(inspect.signature(function).parameters)
    return set()


def members(kind):
    """What the class defines, the fields that it declares, and what its methods assign."""
    names = set(dir(kind))
    for base in kind.__mro__:
        names |= set(inspect.get_annotations(base))
        for method in filter(inspect.isfunction, vars(base).values()):
            names |= set(re.findall(r"self\.(\w+)(?=[\w., ]* = )", source_of(method)))
    return names


@functools.cache
def source_of(function):
    with contextlib.suppress(OSError):
        return inspect.getsource(function)
    return ""


@functools.cache
def vocabulary():
    """Each public name and member, with the keywords that anything of that name takes."""
    known = {}
    for name, value in PUBLIC.items():
        known.setdefault(name.rpartition(".")[2], set()).update(keywords(value))
        for key in members(value) if inspect.isclass(value) else ():
            taken = keywords(value if key == "replace" else getattr(value, key, None))
            known.setdefault(key, set()).update(taken)
    return known


@functools.cache
def words_in(*patterns):
    paths = [path for pattern in patterns for path in ROOT.glob(pattern) if path.is_file()]
    return {word for path in paths for word in re.findall(r"\w+", path.read_text("latin-1"))}


@functools.cache
def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit):
        main([command, "--help"])
    return set(re.findall(r"(?:^  |, )(--[\w-]+)", text.getvalue(), re.M))


def calls(code):
    """The name and the keywords of each call, innermost first."""
    while found := re.search(r"([\w.]*)\(([^()]*)\)", code):
        yield found[1], re.findall(r"(\w+)=(?!=)", found[2])
        code = code.replace(found[0], "_", 1)


def resolves(path):
    """Whether a dotted name such as twod.Roesser.swap leads from the package to something."""
    value = ps
    for key in path.split("."):
        if inspect.isclass(value):
            return key in members(value)
        try:
            value = getattr(value, key, None) or importlib.import_module(f"{value.__name__}.{key}")
        except ImportError:
            return False
    return True


def unknown_names(text, sources=SOURCES):
    """What a page's text mentions and the code lacks. Its `python` blocks are run elsewhere."""
    blocks = "".join(re.findall(r"^```.*?^```", text, re.M | re.S))
    spans = re.findall(r"`([^`]+)`", re.sub(r"(?ms)^```.*?^```", "", text))
    known = vocabulary()
    any_keyword = set().union(*known.values())
    words = {*known, *any_keyword, *re.findall(r"\w+", blocks), *words_in(*sources)}
    words |= {*dir(builtins), *dir(np), *dir(scipy.interpolate), *dir(scipy.special)}
    classes = "|".join(name for name, value in PUBLIC.items() if inspect.isclass(value))
    alone = {  # a keyword, a member of one of the usual variables, and any other word
        r"^((?:[a-z]\w*|[A-Z]\d?)=)[^=]": {f"{key}=" for key in any_keyword},
        r"^(?:fit|model|kf|result|record)\.(\w+)": {*known, "json", "png", "csv"},
        r"^(?:NAME_)?+([A-Za-z]\w{2,}[a-z])(?:\(.*\))?$": words,
    }

    unknown = [path for path in re.findall(r"\bps\.([\w.]*\w)", text) if not resolves(path)]
    for span in spans:
        paths = re.findall(rf"(?<![\w./])(?:twod|{classes})\.[\w.]*\w", span)
        unknown += [path for path in paths if not resolves(path)]
        for name, given in calls(span):
            taken = known.get(name.rpartition(".")[2])
            if taken is not None:
                unknown += [f"{name}({key}=)" for key in given if key not in taken]
        for pattern, allowed in alone.items():
            unknown += [word for word in re.findall(pattern, span) if word not in allowed]
    return sorted(set(unknown))


def unknown_flags(text):
    """Flags that their command lacks or, where they stand alone, that every command lacks."""
    unknown = []
    code = "\n".join(map("".join, re.findall(r"```(.*?)```|`([^`]+)`", text, re.S)))
    for command, rest in re.findall(r"(?m)(?:^|\()pysysid ([a-z-]+)((?:\\\n|[^)|\n])*)", code):
        taken = flags(command) if command in COMMANDS else {"--help", "--version"}
        if command not in {*COMMANDS, *taken}:
            unknown.append(command)
        unknown += [f"{command} {f}" for f in re.findall(r"--[\w-]+", rest) if f not in taken]
    anywhere = set().union(*map(flags, COMMANDS))
    for span in re.findall(r"`(--[^`]+)`", text):
        unknown += [flag for flag in re.findall(r"--[\w-]+", span) if flag not in anywhere]
    return unknown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_a_page_mentions_exists(page):
    text = page.read_text(encoding="utf-8")
    if page.name == "migrating.md":  # the first column is the other tool's
        text = re.sub(r"(?m)^\|[^|]*", "", text)
    sources = (*SOURCES, "tests/**/*.py") if page.name == "contributing.md" else SOURCES
    assert set(unknown_names(text, sources) + unknown_flags(text)) - FOREIGN == set()


@pytest.mark.parametrize(
    "mention",
    [
        "ps.fit_everything", "ps.twod.Roser", "ModalModel.steady_state", "twod.Roesser.flip",
        "fit_arx(record, n_poles=2)", "kf.smooth(np.array(y), window=3)", "forgetfulness=0.9",
        "fit.goodness", "plot_everything", "pysysid fit log.csv --smooth", "pysysid tune",
        "--no-such-flag",
    ],
)  # fmt: skip
def test_a_false_mention_is_caught(mention):
    assert unknown_names(f"`{mention}`") + unknown_flags(f"`{mention}`")


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in PUBLIC if f"`{name}`" not in reference] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_cover_every_member(name):
    """A method or property has its own, and a field is named in that of its class or a base."""
    value = PUBLIC[name]
    assert value.__doc__
    if inspect.isclass(value) and not issubclass(value, Exception):
        fields = getattr(value, "__dataclass_fields__", {})
        described = re.findall(r"\w+", " ".join(base.__doc__ or "" for base in value.__mro__))
        missing = [key for key in fields if key not in described]
        missing += [k for k in dir(value) if k not in fields and not getattr(value, k, len).__doc__]
        assert [key for key in missing if not key.startswith("_")] == []


def test_the_site_lists_every_page():
    contents = (ROOT / "docs" / "index.md").read_text(encoding="utf-8").split()
    assert [page.name for page in PAGES[1:] if page.stem not in {*contents, "index"}] == []
