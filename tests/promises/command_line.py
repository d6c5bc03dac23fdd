"""The command line as a table of arguments, and what a later one would break."""

import argparse

PROBES = ["3", "-1", "0.5", "1,2", "name", "auto", "tab", ";"]


def accepts(action, text):
    try:
        value = (action.type or str)(text)
    except (ValueError, argparse.ArgumentTypeError):
        return False
    return action.choices is None or value in action.choices


def describe(parser, command="pysysid"):
    """By "pysysid fit --order", or "pysysid fit 0" for the first positional argument."""
    table = {}
    positional = [action for action in parser._actions if not action.option_strings]
    groups = [group._group_actions for group in parser._mutually_exclusive_groups]
    for action in parser._actions:
        rivals = [a for group in groups if action in group for a in group if a is not action]
        texts = [] if action.nargs == 0 else map(str, action.choices or PROBES)
        for flag in action.option_strings or [positional.index(action)]:
            table[f"{command} {flag}"] = {
                "values": action.nargs,
                "repeats": isinstance(action, argparse._AppendAction),
                "default": str(action.default),
                "required": action.required,
                "accepts": [text for text in texts if accepts(action, text)],
                "excludes": [f"{command} {name}" for a in rivals for name in a.option_strings],
            }
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                table |= describe(child, f"{command} {name}")
    return table


def breaks(old, new):
    """The arguments that a script could no longer give, or leave out, as it did."""

    def holds(was, now):
        return (
            now["values"]
            in {None: (None, "?", "+", "*"), "+": ("+", "*")}.get(was["values"], [was["values"]])
            and now["default"] == was["default"]
            and now["repeats"] >= was["repeats"]
            and now["required"] <= was["required"]
            and set(now["accepts"]) >= set(was["accepts"])
            and set(now["excludes"]) & set(old) <= set(was["excludes"])
        )

    commands = {name.rpartition(" ")[0] for name in old}
    added = [name for name in new if name not in old and name.rpartition(" ")[0] in commands]
    changed = [name for name in old if name not in new or not holds(old[name], new[name])]
    return changed + [name for name in added if new[name]["required"]]
