"""The short cut for clean rows must change nothing but the time taken."""

import random
import warnings

import pytest
from support.text_logs import read

from pysysid.records.csv import clean, table, text

FLAWS = [
    *("", " ", "nan", "NA", "#N/A", "-", "inf", "1e999", "x", "1_0", "0x1", "1d2", "True", "\0"),
    *("1,500", "1.500", "950", "1.500.000", "1,5", "1.5", "5,", "5.", "1 2", "1;2", "1\t2", "1|2"),
    *('"1"', '"', "# 1", "% 1", "//", "\N{MINUS SIGN}1", "1\xa0", "\x0c1", "\n", "\n \n", "-9999"),
]
CLOCKS = ["{}", "{}.5", "1.{:03}", "2024-03-01 10:00:{:02}.5", "01.03.2024\t10:00:{:02}"]
NUMBERS = ["{:.2f}", "{:.3f}", "{:.0f}", "{:e}"]


def random_log(rng):
    delimiter = rng.choice([",", ";", "\t", " ", "|", ", "])
    mark = "." if "," in delimiter else rng.choice(".,")
    clock = rng.choice([*CLOCKS, "202403011000{:02}"]).replace("\t", delimiter)
    forms = rng.choices(NUMBERS, k=3)
    rows = [
        [clock.format(k), *(form.format(rng.uniform(1, 999)) for form in forms)] for k in range(12)
    ]
    rows = [[row[0][:-2] + row[0][-2:].replace(".", mark), *row[1:]] for row in rows]
    rows = [[row[0], *(cell.replace(".", mark) for cell in row[1:])] for row in rows]
    for row in rng.choices(rows, k=rng.choice([0, 1, 1, 2])):
        for column in rng.sample(range(4), rng.choice([1, 1, 1, 4])):
            row[column] = rng.choice(FLAWS) if rng.random() < 0.6 else ""
    end = rng.choice(["", "", delimiter])
    options = rng.choice([{"time": 0}, {"dt": 1}]) | rng.choice([{}, {"inputs": 2}])
    options |= rng.choice([{}, {}, {}, {"decimal": rng.choice(".,")}, {"missing": [-9999]}])
    return "".join(delimiter.join(row) + end + "\n" for row in rows), options | {"outputs": 3}


def outcome(log, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record = read(log, **options)
        except ValueError as error:
            return str(error)
    notes = [str(warning.message) for warning in caught]
    return record.y.tobytes(), record.u.tobytes(), record.t0, record.dt, notes


@pytest.mark.parametrize("head_lines", [1000, 4], ids=["flaws in the sample", "flaws below it"])
def test_both_paths_agree_on_flawed_logs(monkeypatch, head_lines, count=200):
    monkeypatch.setattr(table, "HEAD_LINES", head_lines)
    rng = random.Random(head_lines)
    logs = [random_log(rng) for _ in range(count)]
    taken = []

    def counted(*arguments):
        taken.append(clean.read_clean_body(*arguments))
        return taken[-1]

    monkeypatch.setattr(table, "read_clean_body", counted)
    monkeypatch.setattr(text, "_END_CHARACTERS", 110)
    quick = [outcome(*log) for log in logs]
    assert count / 5 < sum(body is not None for body in taken) < 4 * count / 5
    monkeypatch.setattr(table, "read_clean_body", lambda *_: None)
    monkeypatch.setattr(text, "_END_CHARACTERS", 10**6)
    for log, found in zip(logs, quick, strict=True):
        assert found == outcome(*log), log


@pytest.mark.parametrize("form", ["{!r}", "{:.15g}", "{:.18e}", "{:.25f}", "{:+.3E}"])
def test_numbers_are_rounded_as_python_rounds_them(form):
    rng = random.Random(0)
    cells = [form.format(rng.gauss(0, 1) * 10.0 ** rng.randint(-30, 30)) for _ in range(20000)]
    # Halfway between two doubles, and at the ends of their range.
    cells += [f"{2**53 + k}" for k in range(9)] + [f"{2**52 + k}.5" for k in range(9)]
    cells += ["4.9e-324", "1.7976931348623157e308", "-0.0", "1e-999", "5.", ".5"]
    record = read("".join(f"0,{cell}\n" for cell in cells), outputs=1, dt=1)
    assert list(map(float.hex, record.y[:, 0])) == [float(cell).hex() for cell in cells]
