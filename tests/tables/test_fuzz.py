"""Damaged input gets an answer that we meant to give: never a crash, and never the deadline."""

import gzip
import io
import json
import random
import zipfile

import pytest

from tests.support import studies
from tests.support.files import TRIAL, WRITERS, grid, xlsx, zipped
from tests.support.server import body, problem

TEXT = ("Trial 7\n\n" + TRIAL.write_csv() + "Total,,,1,\n").encode()
NAMED = json.dumps({"columns": [{"name": "a", "label": "A"}, "b"], "rows": [[1, "x"], [2.5, None]]})
PIECES = [
    *(bytes([byte]) for byte in b",;|\t\n\r\"' .-#*%:/[]{}()<>=0e\x00\xff"),
    *(
        text.encode()
        for text in ["\ufeff", "\u2396", "\u0663", "sep=;", "1e999", "NA", "^a$", "null"]
    ),
    b"9" * 30,
]
OPTIONS = [
    *[{}] * 8,
    {"header": "none"},
    {"header": 2},
    {"delimiter": " "},
    {"decimal": ","},
    {"dates": "mdy"},
    {"missing": ["0", "", "1e999"]},
    {"encoding": "utf-16"},
    {"encoding": "utf-7"},
]


def mutated(content, draw):
    data = bytearray(content)
    for _ in range(draw.choice([1, 1, 2, 4, 12])):
        at, other = (draw.randint(0, len(data)) for _ in range(2))
        change = draw.choice(
            [b"", draw.choice(PIECES), draw.randbytes(1), data[other : other + 20]]
        )
        data[at : at + draw.choice([0, len(change), 1, 10])] = change
    return bytes(data)


def within_workbook(draw):
    with zipfile.ZipFile(io.BytesIO(xlsx(Data=grid(TRIAL)))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist() if "docProps" not in name}
    name = draw.choice(
        ["xl/workbook.xml", "xl/_rels/workbook.xml.rels", "xl/worksheets/sheet1.xml"]
    )
    return zipped(parts | {name: mutated(parts[name], draw)})


TARGETS = {
    "text": lambda draw: mutated(draw.choice([TEXT, TEXT.replace(b",", b";")]), draw),
    "scraps": lambda draw: b"".join(draw.choices(PIECES, k=draw.randint(1, 30))),
    "json": lambda draw: mutated(draw.choice([WRITERS["ndjson"](TRIAL), NAMED.encode()]), draw),
    "gzip": lambda draw: mutated(gzip.compress(TEXT, mtime=0), draw),
    "zip": lambda draw: mutated(zipped({"a.csv": TEXT}), draw),
    "workbook": within_workbook,
}


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_damaged_files(limited, target):
    for seed in range(40):
        draw = random.Random(seed)
        content, options = TARGETS[target](draw), draw.choice(OPTIONS)
        response = limited.api.post("/v1/datasets", content=content, params=options)
        assert response.status_code in (201, 415, 422), (seed, response.text)
        assert response.json().get("code") != "reader_failed", seed
        assert "COHORTSMITH_READ_" not in response.text, seed


def test_damaged_expressions(limited):
    dataset = limited.api.upload(studies.tiny(30).assign(arm="a", day="2020-01-01"))
    sound = (
        b"not missing(z) and (exp(y) ** 2 % 3 > lag(x, 1) or `arm` in ['a']) and day < '2021-01-01'"
    )

    def ask(where):
        study = studies.TINY | {"where": where.decode(errors="replace")}
        order = {"dataset": dataset["id"], "model": "never", "study": study}
        return limited.api.post("/v1/fits", json=order)

    body(ask(sound), 202)
    answers = [ask(mutated(sound, random.Random(seed))) for seed in range(60)]
    refusals = [problem(answer, 422) for answer in answers if answer.status_code != 202]
    # Damage may leave an expression sound, but seldom does.
    assert len(refusals) > 40
    for refusal in refusals:
        assert [fault["loc"] for fault in refusal["errors"]] == [["body", "study", "where"]]
