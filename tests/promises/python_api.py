"""The Python API as text, a name to a line, and what a later one would break.

fit_arx(data, na, nb, nk=1, *, nc=0)      something to call
StateSpace.A                              something to read
<fit_arx>.summary()                       a member of a result, by its name in samples.RESULTS
DesignError is ValueError                 a base class
"""

import ast
import importlib
import inspect
from inspect import Parameter

from promises.samples import OBJECTS, RESULTS, sample

MODULES = {
    "": "pysysid",
    "twod.": "pysysid.twod",
    "twod.pde.": "pysysid.twod.pde",
    "hermite.": "pysysid.hermite",
}
OPERATORS = ["len", "getitem", "iter", "bool", "call", "neg", "add", "sub", "mul", "matmul"]
OPERATORS += ["radd", "rsub", "rmul", "truediv"]
BY_NAME = Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY
STARRED = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


def public_names():
    modules = {prefix: importlib.import_module(home) for prefix, home in MODULES.items()}
    return {p + name: getattr(m, name) for p, m in modules.items() for name in m.__all__}


def members(obj):
    """The public names of a class or instance, less those that Python's own types give it."""
    bases = (obj if inspect.isclass(obj) else type(obj)).__mro__
    given = {name for base in bases if base.__module__ == "builtins" for name in dir(base)}
    return [name for name in dir(obj) if not name.startswith("_") and name not in given]


def parameters(function, skip=0):
    kept = list(inspect.signature(function).parameters.values())[skip:]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in kept]))


def describe_members(name, obj, public=()):
    """Lines for a class or instance. They do not say where a member is defined, or in what."""
    cls = obj if inspect.isclass(obj) else type(obj)
    for base in cls.__mro__[1:-1]:
        if base in public or not base.__module__.startswith(("pysysid", "abc", "typing")):
            yield f"{name} is {base.__name__}"
    yield from (f"{name}.__{verb}__" for verb in OPERATORS if f"__{verb}__" in dir(cls))
    for key in members(obj):
        member = getattr(cls, key, None)
        if not callable(member):
            yield f"{name}.{key}"
        elif inspect.ismethod(member) or isinstance(inspect.getattr_static(cls, key), staticmethod):
            yield f"{name}.{key}{parameters(member)}"
            yield f"{name}.{key} is static"
        else:
            yield f"{name}.{key}{parameters(member, skip=1)}"


def describe():
    names = public_names()
    classes = [value for value in names.values() if inspect.isclass(value)]
    lines = {"__version__"} & set(dir(importlib.import_module("pysysid")))
    for name, value in names.items():
        if inspect.isclass(value):
            lines.update(describe_members(name, value, classes))
        is_warning = value in classes and issubclass(value, Warning)  # these have no signature
        lines.add(name + parameters(value) if callable(value) and not is_warning else name)
    for name in OBJECTS:
        lines.update(describe_members(name.partition("-")[0], sample(name), classes))
    for name in RESULTS:
        lines.update(describe_members(f"<{name}>", sample(name), classes))
        if type(sample(name)) in classes:
            lines.add(f"<{name}> is {type(sample(name)).__name__}")
    return sorted(lines)


def parse(text):
    """The signature that `parameters` wrote, with each default as its source text."""
    arguments = ast.parse(f"def f{text}: pass").body[0].args
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [value and ast.Constant(ast.unparse(value)) for value in defaults]
    return inspect.signature(eval(f"lambda {ast.unparse(arguments)}: None")).parameters


def accepts_the_same_calls(old, new):
    old, new = parse(old), parse(new)
    in_order = [p for p in new.values() if p.kind <= Parameter.POSITIONAL_OR_KEYWORD]
    matched = set()
    for position, was in enumerate(old.values()):
        if was.kind in STARRED:
            candidates = [p for p in new.values() if p.kind == was.kind]
        elif was.kind == Parameter.KEYWORD_ONLY:
            candidates = new.values()
        else:
            candidates = in_order[position : position + 1]
        if was.kind in BY_NAME:
            candidates = [p for p in candidates if p.name == was.name and p.kind in BY_NAME]
        if not candidates or was.default not in (was.empty, candidates[0].default):
            return False
        matched.add(candidates[0].name)
    added = [p for p in new.values() if p.name not in matched]
    return all(p.default is not p.empty or p.kind in STARRED for p in added)


def breaks(old, new):
    """The lines of `old` that a program could no longer rely on."""
    now = {name: bracket + rest for name, bracket, rest in (line.partition("(") for line in new)}

    def holds(line):
        name, bracket, rest = line.partition("(")
        if name not in now or bool(bracket) != bool(now[name]):
            return False
        return bracket + rest == now[name] or accepts_the_same_calls(bracket + rest, now[name])

    return [line for line in old if not holds(line)]
