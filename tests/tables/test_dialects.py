"""Random tables, written in random dialects, are read back equal."""

import csv
import gzip
import io
import random
from datetime import date, timedelta

import pytest

from tests.support.files import stored, warned

WORDS = [
    "Plácebo",
    "a, b",
    'said "no"',
    "x;y",
    "p|q",
    "two\nlines",
    "None",
    "größer",
    "=1+1",
    "it's",
]
NAMES = [
    "age",
    "Größe (m)",
    "dose, mg",
    "arm; code",
    "a|b",
    "visit 1",
    "% change",
    'the "day"',
    "y",
]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%d-%b-%Y", "%B %d, %Y"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def draw_column(draw, kind, rows):
    """Values, and a function that writes one with a decimal mark."""
    gap, layout, places = draw.choice(["", "", "other", "\xa0", "'"]), draw.choice(DATES), 0
    if kind == "decimal":
        places = draw.randint(1, 4)

    def number(value, mark):
        apart = {".": ",", ",": "."}[mark] if gap == "other" else gap
        return f"{value:_.{places}f}".replace(".", mark).replace("_", apart)

    scale = 10 ** draw.randint(1, 7)
    make, write = {
        "whole": (lambda: draw.randint(-scale, scale), number),
        "decimal": (lambda: round(draw.uniform(-scale, scale), places), number),
        "word": (lambda: draw.choice(WORDS), lambda value, _: value),
        "code": (lambda: f"0{draw.randint(0, 999):03}", lambda value, _: value),
        "date": (
            lambda: date(1940, 1, 1) + timedelta(draw.randint(0, 30_000)),
            lambda value, _: value.strftime(layout),
        ),
    }[kind]
    values = [None if k > 1 and draw.random() < 0.15 else make() for k in range(rows)]
    return values, write, layout


def draw_file(draw):
    """The file, its names and rows, and the options that settle what it may leave ambiguous."""
    height, names = draw.randint(3, 30), draw.sample(NAMES, draw.randint(2, 6))
    kinds = ["whole", *draw.choices(["whole", "decimal", "word", "code"], k=len(names) - 1)]
    if draw.random() < 0.5:
        kinds[-1] = "date"
    draw.shuffle(kinds)
    columns, writers, layouts = zip(*(draw_column(draw, k, height) for k in kinds), strict=True)
    rows = [row for row in zip(*columns, strict=True) if any(v is not None for v in row)]
    delimiter, absent = draw.choice(",;\t|"), draw.choice(["", "NA", "N/A", "NULL", ".", " "])
    mark = "." if delimiter == "," and draw.random() < 0.8 else draw.choice(".,")
    lines = [names] + [
        [absent if v is None else write(v, mark) for v, write in zip(row, writers, strict=True)]
        for row in rows
    ]
    if draw.random() < 0.2:
        lines = [[f" {cell} " for cell in line] for line in lines]
    if draw.random() < 0.2:
        position = draw.randint(0, len(names))
        lines = [[*line[:position], "", *line[position:]] for line in lines]
    filler = [""] * draw.choice([0, len(lines[0]) - 1])
    if draw.random() < 0.3:
        lines.insert(draw.randint(1, len(lines)), ["", *filler])
    if draw.random() < 0.3:
        lines = [["Trial 7 export", *filler], *[["", *filler]] * draw.randint(0, 2), *lines]
    sink, end = io.StringIO(), draw.choice(["\n", "\r\n", "\r"])
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    for line in lines:
        csv.writer(sink, delimiter=delimiter, quoting=quoting, lineterminator="\r\n").writerow(line)
    content = sink.getvalue().replace("\r\n", end).encode(draw.choice(ENCODINGS))
    layout = layouts[kinds.index("date")] if "date" in kinds else ""
    settling = {"decimal": mark, "dates": "mdy" if layout.startswith("%m") else "dmy"}
    return gzip.compress(content) if draw.random() < 0.1 else content, names, rows, settling


@pytest.mark.parametrize(
    "seed", [*range(15), *(pytest.param(k, marks=pytest.mark.slow) for k in range(15, 60))]
)
def test_a_random_dialect_is_read_back_equal(embedded, seed):
    content, names, rows, settling = draw_file(random.Random(seed))
    options = {}
    # A refusal or a guess is right only if it names an option, and that option settles it.
    while (answer := embedded.api.post("/v1/datasets", content=content, params=options)).is_error:
        option = answer.json()["errors"][0]["loc"][-1]
        assert option in settling.keys() - options.keys(), answer.text
        options[option] = settling[option]
    dataset = answer.json()
    if "dots were read as decimal marks" in warned(dataset).get("guessed_decimal", ""):
        dataset = embedded.api.upload(content, **settling)
    frame = stored(embedded, dataset)
    assert (frame.columns, frame.rows()) == (names, rows)
