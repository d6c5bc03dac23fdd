"""Records what the pysysid that Python imports promises, in releases/VERSION.

Run it once for each release, with that release built and installed:

    python tests/promises/freeze.py

It never writes over a release's folder.
"""

import json
import pickle
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import matplotlib.pyplot as plt

import pysysid as ps
from promises import FOLDER, c_api, command_line, contents, python_api, samples
from pysysid import cli, storage
from pysysid._base import Result


def kinds_of(cls):
    return {cls}.union(*map(kinds_of, cls.__subclasses__()))


def freeze(folder):
    python_api.public_names()  # loads every class
    sampled = {cls for name in samples.RESULTS for cls in type(samples.sample(name)).__mro__}
    if missing := kinds_of(Result) - sampled:
        sys.exit(f"samples.RESULTS lacks {missing}")
    flags = command_line.describe(cli._parser())
    rows = ",\n".join(f"  {json.dumps(name)}: {json.dumps(row)}" for name, row in flags.items())
    texts = {
        "python.txt": "\n".join(python_api.describe()) + "\n",
        "flags.json": f"{{\n{rows}\n}}\n",
        "format.txt": f"{storage.FORMAT_VERSION}\n",
        "headers.c": c_api.c_program(Path(ps.get_include())),
        "capi.pyx": c_api.cython_program(Path(ps.__file__).with_name("capi.pxd")),
    }
    files = {name: text.encode() for name, text in texts.items()}
    for name, make in samples.EVERYTHING.items():
        # Two pickles to a file: the object, then what it showed.
        obj = make()
        stream = pickle.dumps(obj) + pickle.dumps(contents.contents(obj, name in samples.RESULTS))
        files[f"pickles/{name}.pickle"] = stream
        plt.close("all")
    (folder / "pickles").mkdir(parents=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    freeze(FOLDER / ps.__version__)
    print(f"Recorded {Path(ps.__file__).parent} in {FOLDER / ps.__version__}")
