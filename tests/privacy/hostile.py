"""Files with and without one subject, whose cells would change how a column is typed."""

import gzip
import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from cohortsmith.errors import InvalidError
from tests.support import files
from tests.support.private import Design, between, levels

LABELS = {1: "never", 3: "sometimes", 5: "always"}
STUDY = {"subject": "id", "treatments": ["x"], "outcomes": ["y"]}
RESPONSE = {"x": levels("a", "b"), "y": between(-5, 5)}


def _text(rows, delimiter=","):
    cells = [list(rows[0]), *(row.values() for row in rows)]
    quoted = (('"' + str(cell).replace('"', '""') + '"' for cell in row) for row in cells)
    return "".join(delimiter.join(row) + "\n" for row in quoted).encode()


def _grid(rows):
    return [list(rows[0]), *([*row.values()] for row in rows)]


def _labelled(kind, rows):
    coded = [name for name in ("item", "z") if isinstance(rows[0].get(name), int)]
    return files.statistical(kind, rows, variable_value_labels=dict.fromkeys(coded, LABELS))


FORMATS = {
    "csv": _text,
    "csv with semicolons, gzipped": lambda rows: gzip.compress(_text(rows, ";")),
    "xlsx": lambda rows: files.xlsx(data=_grid(rows)),
    "xls": lambda rows: files.xls(data=_grid(rows)),
    "json": lambda rows: json.dumps(rows).encode(),
    "ndjson": lambda rows: "\n".join(map(json.dumps, rows)).encode(),
    "parquet": lambda rows: files.written(pl.DataFrame(rows).write_parquet),
    "arrow": lambda rows: files.written(pl.DataFrame(rows).write_ipc),
    "xpt": lambda rows: files.statistical("xport", rows),
    "sas7bdat": lambda rows: files.sas7bdat(pl.DataFrame(rows)),
    "dta": lambda rows: _labelled("dta", rows),
    "sav": lambda rows: _labelled("sav", rows),
}
# Each column's cells, in turn, and its domain.
COLUMNS = {
    "grade": (["None", "None", "1"], levels("None", "1", "2")),
    "lab": ([f"1,{k}" for k in range(101, 320, 10)], between(0, 10)),
    "coded": (["-99.0", *(f"{k},5" for k in range(14))], between(-100, 100, nullable=True)),
    "gene": (["AB", "Ab"], levels("AB", "Ab")),
    "region": (["NA", "EU", "EU"], levels("EU", "NA", nullable=True)),
    "mass": ([f"{k} kg" for k in range(50, 80)], between(0, 200)),
    "day": (["03/04/2020", "25/04/2020", "9MAY2020"], between("2020-01-01", "2021-01-01")),
    "ymd": (["20200105", "20200311", "20200720", "20200921", "0"], levels("0", "20200105")),
    "item": ([1, 3, 3, 2, 5], levels(1, 2, 3, 4, 5)),
}
WORDS = [
    *("2", "7", "<0,1", "-99", "-99.0", "007", "1.10", "1,209", "1.209", "1e400", "9" * 20, "5 lb"),
    *(
        "Ab",
        "AB",
        "None",
        "NA",
        "n/a",
        "(3)",
        "true",
        "Total",
        "mean",
        "SD",
        "#DIV/0!",
        ".",
        "-",
        "",
    ),
    *("04/25/2020", "2020-13", "2020-04", "20200230", 'a "b", c', "\u00e9", "\u2396"),
]
NUMBERS = [4, 0, -99, 2**53, 1e30, 0.5]

# The cells of `z` in turn, the added subject's, its domain, the format and the upload's options.
PAIRS = {
    "none as a grade": (["None"] * 5 + ["1"], "2", levels("None", "1", "2"), "csv", {}),
    "decimal commas": (COLUMNS["lab"][0], "<0,1", between(0, 10), "csv", {"decimal": ","}),
    "value labels": ([1, 2, 3, 3, 3, 3, 5, 6], 4, levels(1, 2, 3, 4, 5), "sav", {}),
    "no grade": (["None"] * 5 + ["1"], "7", levels("None", "1", "7"), "csv", {}),
    "wide bounds": (COLUMNS["lab"][0], "<0,1", between(0, 5000), "csv", {"decimal": ","}),
    "a missing code": (["-99.0", "1.5", "2.5"], "?!", between(-9, 9), "csv", {"missing": ["-99"]}),
    "spellings": (["AB", "Ab"], "Ab", levels("AB", "Ab"), "csv", {}),
    "a list in JSON": ([1.5, 2.5], [1], between(0, 9), "json", {}),
}
# In the first two, grades and bounds now settle the cells even of a typed column.
LEAK_IF_TYPED = list(PAIRS)[2:]


def _subjects(count, columns, random):
    """Their ids are 1.0 to 1.9, then 1.10, which is 1.1 again as a number."""
    return [
        {"id": f"1.{k}", "x": str(random.choice(["a", "b"])), "y": round(random.normal(), 2)}
        | {name: cells[k % len(cells)] for name, cells in columns.items()}
        for k in range(count)
    ]


def _pair(format, rows, neighbour, domain, options):
    study = STUDY | {"covariates": list(domain)}
    case = Design(FORMATS[format](rows), study, RESPONSE | domain, "y", 5, options=options)
    return case, replace(case, rows=FORMATS[format](neighbour))


def known_pair(name, count):
    cells, added, domain, format, options = PAIRS[name]
    rows = _subjects(count, {"z": cells}, np.random.default_rng(0))
    rows = [row | {"id": f"s{k}"} for k, row in enumerate(rows)]
    return _pair(format, rows, [*rows, rows[0] | {"id": "new", "z": added}], {"z": domain}, options)


def hostile_pairs(format, seeds):
    """The subject has a few rows, anywhere. A file whose upload is refused releases nothing."""
    options = {"missing": ["-99"], "decimal": ",", "dates": "dmy"}
    columns = dict(COLUMNS)
    if format in ("parquet", "arrow"):
        options, columns["day"] = {"missing": ["-99"]}, (["2020-04-03 10:00Z"], COLUMNS["day"][1])
    for seed in seeds:
        random = np.random.default_rng(seed)
        rows = _subjects(60, {name: cells for name, (cells, _) in columns.items()}, random)
        neighbour, id = list(rows), str(random.choice(["new", "2.5", "Total", "NA", "007"]))
        for _ in range(random.integers(1, 4)):
            place = random.choice([0, len(neighbour), random.integers(len(neighbour))])
            neighbour.insert(place, _hostile_row(rows[0], format, random) | {"id": id})
        pair = _pair(
            format, rows, neighbour, {n: each for n, (_, each) in columns.items()}, options
        )
        with suppress(InvalidError):
            pair[1].declared()
            yield pair


def _hostile_row(usual, format, random):
    def cell(like):
        if "json" in format and random.random() < 0.2:
            return [[1], {"a": 1}, None, True][random.integers(4)]
        if isinstance(like, str) or format.startswith(("csv", "xls")):
            return str(random.choice(WORDS))
        return type(like)(random.choice(NUMBERS[: 3 if isinstance(like, int) else None]))

    row = {name: cell(like) if random.random() < 0.7 else like for name, like in usual.items()}
    row["x"] = "b"
    if "json" in format:
        return {f"{name} " if name == "lab" else name: row[name] for name in reversed(row)}
    return row
