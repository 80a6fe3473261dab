"""SAS, Stata and SPSS datasets: labels, missing codes, dates and encodings."""

import io
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.support import studies
from tests.support.files import by_name, sas7bdat, statistical, stored, warned, written
from tests.support.server import body, problem

LABELLED = ["dta", "sav"]


def write(kind, columns, formats=None, labels=None):
    if kind == "sas7bdat":
        return sas7bdat(pl.DataFrame(columns), formats, labels)
    return statistical(kind, columns, variable_format=formats, column_labels=labels)


@pytest.mark.parametrize("kind", ["xport", "sas7bdat", *LABELLED])
def test_variable_labels_and_text(api, kind):
    columns = {
        "SITEID": [str(700 + k) for k in range(20)] * 2,
        "grade": ["1", "2", "NA", " "] * 10,
        "result": [f"{k}.5" for k in range(39)] + ["<0.1"],
        "STDTC": ["2020-01-02", "2020-01-03"] * 20,
    }
    content = write(kind, columns, labels={"grade": "Toxicity grade"})
    site, grade, result, start = api.upload(content)["columns"]
    assert (site["dtype"], site["label"]) == ("string", None)
    assert (grade["label"], grade["levels"], grade["missing"]) == ("Toxicity grade", ["1", "2"], 20)
    assert "'<0.1' in row 40" in result["problem"]
    assert start["type"] == "date"
    mended = api.upload(content, missing="<0.1")
    assert by_name(mended)["result"]["max"] == 38.5
    assert "'result'" in warned(mended)["numbers_in_text"]


@pytest.mark.parametrize("kind", LABELLED)
def test_value_labels(embedded, kind):
    columns = {
        "site": [3, 1, 2, 1, 1, 2],
        "pain": [0, 2, 5, 7, 10, 99],
        "twice": [1, 2, 3, 1, 2, 3],
        "stray": [1, 2, 7, 1, 2, 1],
    }
    labels = {
        "site": {1: "York", 2: "Bath", 3: "Hull", 4: "Ely"},
        "pain": {0: "none", 10: "worst", 99: "refused"},
        "twice": {1: "yes", 2: "other", 3: "other"},
        "stray": {1: "F", 2: "M"},
    }
    content = statistical(kind, columns, variable_value_labels=labels)
    dataset = embedded.api.upload(content)
    assert stored(embedded, dataset).row(2) == ("Bath", 5, "other (3)", "7")
    site = by_name(dataset)["site"]
    assert (site["type"], site["levels"]) == ("categorical", ["York", "Bath", "Hull"])
    assert site["value_labels"] == {"1": "York", "2": "Bath", "3": "Hull"}
    pain, stray = (warning["detail"] for warning in dataset["warnings"])
    assert "99 = refused" in pain
    assert "7 has no label" in stray
    coded = embedded.api.upload(content, value_labels=False, missing="refused")
    assert stored(embedded, coded).row(-1) == (2, None, 3, 1)
    assert by_name(coded)["site"]["value_labels"] == site["value_labels"]


def test_spss_missing_codes_and_measures(embedded):
    columns = {"age": [40, -9, 997, 50], "group": ["a", "X", "b", "a"], "grade": [2, 9, 1, 3]}
    content = statistical(
        "sav",
        pl.concat([pl.DataFrame(columns)] * 2),
        missing_ranges={"age": [-9, {"lo": 990, "hi": 999}], "group": ["X"], "grade": [9]},
        variable_value_labels={
            "grade": {1: "slight", 2: "bad", 3: "awful", 9: "unknown"},
            "group": {"a": "Active", "b": "Blank"},
        },
        variable_measure={"grade": "ordinal"},
        compress=True,
    )
    dataset = embedded.api.upload(content)
    assert stored(embedded, dataset).rows()[:4] == [
        (40, "Active", "bad"),
        (None, None, None),
        (None, "Blank", "slight"),
        (50, "Active", "awful"),
    ]
    grade = by_name(dataset)["grade"]
    assert (grade["type"], grade["levels"]) == ("ordinal", ["slight", "bad", "awful"])


def test_stata_missing_codes(embedded):
    frame = pl.DataFrame({"y": pl.Series([1.5, "a", 2.5], dtype=pl.Object)})
    content = statistical("dta", frame, missing_user_values={"y": ["a"]})
    assert stored(embedded, embedded.api.upload(content))["y"].to_list() == [1.5, None, 2.5]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_files_from_another_writer(embedded, version):
    frame = pd.DataFrame(
        {"single": np.float32([0.1, 72.3]), "arm": pd.Categorical(["é", "a"], ["é", "a"])}
    )
    dataset = embedded.api.upload(written(frame.to_stata, version=version, write_index=False))
    assert stored(embedded, dataset).rows() == [(0.1, "é"), (72.3, "a")]
    assert ("guessed_encoding" in warned(dataset)) == (version < 118)


DAY, MOMENT = date(2020, 7, 1), datetime(2020, 7, 1, 10, 30, 15)
SAS_DAYS = 22_097
SPSS_SECONDS = 13_812_940_800


@pytest.mark.parametrize(
    ("kind", "formats"),
    [
        (
            "xport",
            {
                "YYMMDD10.": (SAS_DAYS, DAY),
                "MONYY7.": (SAS_DAYS, DAY),
                "WORDDATE18.": (SAS_DAYS, DAY),
                "E8601DT19.": (SAS_DAYS * 86_400 + 37_815, MOMENT),
                "DTDATE9.": (SAS_DAYS * 86_400 + 37_815, MOMENT),
                "TIME8.": (37_815, 37_815),
                "BEST12.": (SAS_DAYS, SAS_DAYS),
            },
        ),
        (
            "dta",
            {
                "%tdDD/NN/CCYY": (SAS_DAYS, DAY),
                "%tc": ((SAS_DAYS * 86_400 + 37_815) * 1000, MOMENT),
                "%tw": (60 * 52 + 26, DAY),
                "%tm": (-6, date(1959, 7, 1)),
                "%tq": (60 * 4 + 2, DAY),
                "%th": (60 * 2 + 1, DAY),
                "%ty": (2020, 2020),
            },
        ),
        (
            "sav",
            {
                "EDATE10": (SPSS_SECONDS, DAY),
                "MOYR8": (SPSS_SECONDS, DAY),
                "DATETIME20": (SPSS_SECONDS + 37_815, MOMENT),
            },
        ),
    ],
)
def test_dates_follow_their_formats(embedded, kind, formats):
    names = [f"v{k}" for k in range(len(formats))]
    numbers, expected = zip(*formats.values(), strict=True)
    columns = {name: [float(number), None] for name, number in zip(names, numbers, strict=True)}
    dataset = embedded.api.upload(write(kind, columns, dict(zip(names, formats, strict=True))))
    assert stored(embedded, dataset).rows() == [expected, (None,) * len(names)]
    assert warned(dataset).keys() == ({"times_as_seconds"} if kind == "xport" else set())


def test_a_sas_format_that_is_not_in_the_file_is_named(api):
    dataset = api.upload(write("sas7bdat", {"race": [1, 2, 3]}, {"race": "RACEF"}))
    assert "'RACEF" in warned(dataset)["absent_labels"]


def test_a_transport_file_in_a_code_page(api):
    content = statistical("xport", {"town": ["caf#", "x"]}).replace(b"caf#", b"caf\xe9")
    dataset = api.upload(content)
    assert (dataset["columns"][0]["levels"], dataset["source"]["encoding"]) == (
        ["café", "x"],
        "windows-1252",
    )
    assert "guessed_encoding" in warned(dataset)
    assert api.upload(content, encoding="windows-1251")["columns"][0]["levels"] == ["cafй", "x"]
    refused = api.post("/v1/datasets", content=content, params={"encoding": "klingon"})
    assert "`encoding`" in problem(refused, 422)["detail"]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_several_datasets(embedded, version):
    first, second = (
        statistical("xport", columns, table_name=name, file_format_version=version)
        for name, columns in {"DM": {"AGE": [63, 0]}, "AE": {"TERM": ["RASH"]}}.items()
    )
    content = first + second[240:]
    refusal = problem(embedded.api.post("/v1/datasets", content=content), 422)
    assert "datasets 'DM', 'AE'" in refusal["detail"]
    assert stored(embedded, embedded.api.upload(content, sheet="DM")).rows() == [(63,), (0,)]
    assert stored(embedded, embedded.api.upload(content, sheet="AE")).rows() == [("RASH",)]


def test_codes_decide_the_reference_and_labels_reach_the_cohort(api):
    data = studies.tiny(200)
    grades = ["-", "+", "2+", "-1", "@home"]
    content = statistical(
        "sav",
        {"x": data.x, "y": (data.y > 0.5).astype(int), "z": np.arange(200) % 5},
        variable_value_labels={
            "x": {0: "Warfarin", 1: "Apixaban"},
            "y": {0: "Survived", 1: "Died"},
            "z": dict(enumerate(grades)),
        },
    )
    ref = api.fit(content, "labelled", studies.TINY, training=studies.BRIEF)
    reference = body(api.get(f"/v1/models/{ref}"))["study"]["reference"]
    assert reference == {"x": "Warfarin", "y": "Survived"}
    assert api.effects(ref)[0]["estimate"] > 0
    rows = pd.read_csv(io.BytesIO(api.get(f"/v1/models/{ref}/samples?seed=0").content))
    assert set(rows.z) == {*grades[:4], "'@home"}
