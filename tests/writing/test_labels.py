"""Labels, codes and date formats, from each reader through a study's layout to each writer."""

import io
import json
from datetime import date, datetime, timedelta

import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from cohortsmith.model.deriving.margins import with_margins
from cohortsmith.model.private.declaration import declare_study
from cohortsmith.model.sampling.columns import own_column
from cohortsmith.model.study.preparation import prepare_study
from cohortsmith.settings import Settings
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import ReadOptions
from cohortsmith.tables.reading import read_table
from cohortsmith.tables.writing import write_table
from cohortsmith.tables.writing.contents import Contents, Title
from cohortsmith.tables.writing.date_formats import display_format
from tests.support import files
from tests.support.outputs import READERS, write

TRIAL = pl.DataFrame(
    {
        "day": [date(2020, 1, 1) + timedelta(k * k) for k in range(40)],
        "arm": [5, 2] * 20,
        "y": [k * 1.5 for k in range(40)],
        "dtc": [f"2021-03-{k % 28 + 1:02}" for k in range(40)],
    }
)
STUDY = {"treatments": ["arm"], "outcomes": ["y"], "covariates": ["dtc", "day"]}
LABELS = {"day": "First dose", "arm": "Planned arm", "y": "Score"}
ARMS = {2: "Placebo", 5: "Drug", 7: "Never used"}


def labelled(kind, frame=TRIAL, shown_as=None, **value_labels):
    options = {"column_labels": LABELS, "variable_format": {"day": shown_as} if shown_as else None}
    if kind != "xport":
        options["variable_value_labels"] = {"arm": ARMS} | value_labels
    return files.statistical(kind, frame, **options)


def read(data, **options):
    table = read_table(io.BytesIO(data), ReadOptions(**options), Limits.model_validate(Settings()))
    return table.frame, describe_table(table, 100)


def layout_of(frame, columns, **study):
    study = Study(**STUDY | study)
    return prepare_study(study, Training(), columns, frame.select, Settings()).layout


def rewritten(data, format, study=(), **options):
    """The upload's own rows, as a version fitted to them would write them."""
    frame, columns = read(data, **options)
    fields = layout_of(frame, columns, **dict(study)).fields
    contents = Contents(Title(), [own_column(field, 40) for field in fields])
    batch = pa.record_batch({f.name: f.decode(f.encode(frame[f.name])) for f in fields})
    return b"".join(write_table(iter([batch]), format, contents).chunks)


UPLOADS = {
    "xpt": lambda: labelled("xport", shown_as="MMDDYY10."),
    "sas7bdat": lambda: files.sas7bdat(TRIAL, {"day": "MMDDYY10"}, LABELS),
    "dta": lambda: labelled("dta", shown_as="%tdnn/dd/YY"),
    "sav": lambda: labelled("sav", shown_as="ADATE8"),
}


@pytest.mark.parametrize(
    ("upload", "format", "shown_as"),
    [
        ("xpt", "xpt", "MMDDYY10."),
        ("xpt", "dataset-json", "MMDDYY10."),
        ("sas7bdat", "dta", "%tdNN/DD/CCYY"),
        ("dta", "dta", "%tdnn/dd/YY"),
        ("dta", "sav", "ADATE10"),
        ("dta", "parquet", "%tdnn/dd/YY"),
        ("sav", "sav", "ADATE8"),
        ("sav", "xpt", "MMDDYY10."),
        ("sav", "arrow", "ADATE8"),
    ],
)
def test_labels_and_date_formats_make_two_round_trips(upload, format, shown_as):
    data = UPLOADS[upload]()
    original, before = read(data)
    frame, columns = read(rewritten(rewritten(data, format), format))
    assert frame.equals(original)
    assert [(c.name, c.label) for c in columns] == [(c, LABELS.get(c)) for c in TRIAL.columns]
    assert [c.date_format for c in columns] == [shown_as, None, None, "ISO 8601"]
    if format not in ("xpt", "dataset-json"):
        assert columns[1] == before[1]


@pytest.mark.parametrize("options", [{}, {"value_labels": False}])
@pytest.mark.parametrize(("upload", "format"), [("dta", "sav"), ("sav", "dta")])
def test_a_labelled_column_comes_back_as_its_codes(upload, format, options):
    data = rewritten(rewritten(UPLOADS[upload](), "parquet", **options), format)
    rows, facts = getattr(pyreadstat, f"read_{format}")(io.BytesIO(data))
    assert rows["arm"].tolist() == TRIAL["arm"].to_list()
    assert facts.variable_value_labels == {"arm": ARMS}
    assert rows["dtc"].tolist() == TRIAL["dtc"].to_list()


def test_codes_that_share_a_label_or_have_none_come_back():
    frame, given = TRIAL.with_columns(z=pl.Series([1, 2, 3, 4] * 10)), {1: "A", 2: "A", 4: "B"}
    data = rewritten(labelled("dta", frame, z=given), "dta", {"covariates": ["z"]})
    rows, facts = pyreadstat.read_dta(io.BytesIO(data))
    assert (rows["z"].tolist(), facts.variable_value_labels["z"]) == ([1, 2, 3, 4] * 10, given)


def test_stata_gets_the_labels_of_codes_that_it_cannot_label():
    sex = {"codes": {"Male": "M", "Female": "F"}, "value_labels": {"M": "Male", "F": "Female"}}
    spss, stata = (write({"sex": ["Male", "Female"]}, kind, sex=sex) for kind in ("sav", "dta"))
    assert pyreadstat.read_sav(spss.file)[0]["sex"].tolist() == ["M", "F"]
    assert READERS["dta"](stata.data) == READERS["sav"](spss.data) == {"sex": ["Male", "Female"]}
    assert (spss.warnings, stata.warnings) == (set(), {"dropped_value_labels"})


@pytest.mark.parametrize(
    "labels", [{1: "One", 1.5: "More"}, {"": "None", "a": "One", "b": "More", "é" * 9: "Unused"}]
)
def test_spss_keeps_codes_of_every_kind(labels):
    codes = {label: code for code, label in labels.items() if label in ("One", "More")}
    given = {"codes": codes, "value_labels": {str(code): text for code, text in labels.items()}}
    rows, facts = pyreadstat.read_sav(write({"x": list(codes)}, "sav", x=given).file)
    assert (rows["x"].tolist(), facts.variable_value_labels["x"]) == ([*codes.values()], labels)


def test_a_workbook_has_a_sheet_of_labels():
    book = openpyxl.load_workbook(io.BytesIO(rewritten(UPLOADS["sav"](), "xlsx")))
    assert book["Data"]["A2"].number_format == r"mm\/dd\/yyyy"
    assert list(book["Labels"].values)[:4] == [
        ("column", "code", "label"),
        ("day", None, "First dose"),
        ("arm", None, "Planned arm"),
        ("arm", "2", "Placebo"),
    ]
    assert openpyxl.load_workbook(write(TRIAL, "xlsx").file).sheetnames == ["Data"]


@pytest.mark.parametrize(
    ("given", "dtype", "shown_as"),
    [
        (None, pl.Date, ["DATE9.", "%td", "DATE11"]),
        ("DATE9.", pl.Date, ["DATE9.", "%td", "DATE11"]),
        ("DATE9", pl.Date, ["DATE9.", "%td", "DATE9"]),
        ("E8601DA10.", pl.Date, ["E8601DA10.", "%tdCCYY-NN-DD", "SDATE10"]),
        ("EDATE10", pl.Date, ["DDMMYY10.", "%tdDD/NN/CCYY", "EDATE10"]),
        ("%tm", pl.Date, ["MONYY7.", "%tdMon_CCYY", "MOYR8"]),
        ("%tq", pl.Date, ["DATE9.", "%td", "DATE11"]),
        ("DATETIME20.", pl.Date, ["DATE9.", "%td", "DATE11"]),
        ("%tC", pl.Datetime(), ["DATETIME20.", "%tc", "DATETIME20"]),
        ("YMDHMS19", pl.Datetime(), ["E8601DT19.", "%tcCCYY-NN-DD_HH:MM:SS", "YMDHMS19"]),
        ("HHMM8.2", pl.Float64, ["HHMM8.2", None, "TIME8"]),
        ("DTIME11.2", pl.Float64, ["TIME8.", None, "DTIME11.2"]),
        ("DATE9.", pl.Float64, [None, None, None]),
    ],
)
def test_date_formats_are_translated(given, dtype, shown_as):
    assert [display_format(given, dtype, kind) for kind in ("xpt", "dta", "sav")] == shown_as


@pytest.mark.parametrize("format", ["xpt", "dta", "sav"])
def test_a_timestamp_that_was_text_is_text(format):
    written = write({"dtc": [datetime(2020, 1, 2, 3, 4)]}, format, dtc={"date_format": "ISO 8601"})
    assert READERS[format](written.data) == {"dtc": ["2020-01-02T03:04:00"]}


@pytest.mark.parametrize(
    "metadata",
    [
        {"codes": "[1]", "value_labels": "{"},
        {"codes": json.dumps({"a": 1})},
        {"codes": json.dumps({"a": 1, "b": 1})},
        {"codes": json.dumps({"a": 1, "b": "2"})},
    ],
)
def test_field_metadata_that_does_not_fit_is_passed_over(metadata):
    schema = pa.schema([pa.field("x", pa.string(), metadata=metadata | {"label": "X"})])
    pq.write_table(pa.table({"x": ["a", "b"]}, schema), sink := io.BytesIO())
    _, (column,) = read(sink.getvalue())
    assert (column.label, column.codes, column.value_labels) == ("X", None, None)


def test_a_status_that_the_model_adds_gets_a_code():
    frame = TRIAL.with_columns(pl.col("y") + 1, status=0)
    upload = read(labelled("dta", frame, status={0: "Died", 1: "Lost"}))
    event = {"status": "status", "time": "y", "value": "Died"}
    field = layout_of(*upload, outcomes=[], event=event).by_name["status"]
    assert own_column(field, 1).attributes.codes == dict(zip(field.levels, [0, 2], strict=True))


def test_the_labels_of_real_ids_are_not_kept():
    frame = TRIAL.with_columns(id=pl.int_range(40))
    upload = read(labelled("dta", frame, id={k: f"Patient {k}" for k in range(40)}))
    assert "Patient" not in layout_of(*upload, subject="id").model_dump_json()


def test_a_margin_that_replaces_levels_drops_their_labels():
    frame = TRIAL.with_columns(y=pl.Series([0, 0, 1, 1] * 10))
    layout = layout_of(*read(labelled("dta", frame, y={0: "No", 1: "Yes"}), value_labels=False))
    changes = Changes.model_validate({"margin": {"y": {"family": "poisson", "mean": "2"}}})
    before, after = (each.by_name["y"] for each in (layout, with_margins(layout, changes, None)))
    assert before.attributes.value_labels
    assert after.attributes.as_metadata() == {"label": "Score"}


def test_a_private_layout_is_the_same_whichever_codes_occur():
    domain = {"arm": {"levels": ["Placebo", "Drug"]}, "y": {"min": 0, "max": 60}}
    domain |= {name: {"min": "2020-01-01", "max": "2025-01-01"} for name in ("day", "dtc")}
    privacy = PrivacyRequest(epsilon=1, delta=1e-6, domain=domain)
    other = TRIAL.with_columns(arm=pl.Series([1, 2, 3, 3] * 10), dtc=pl.lit("unknown"))
    uploads = [labelled("dta"), labelled("dta", other, arm={1: "A rare", 2: "Drug", 3: "Placebo"})]
    first, second = (
        declare_study(Study(**STUDY), Training(), privacy, read(data)[1], Settings()).layout
        for data in uploads
    )
    assert first == second
    assert first.by_name["day"].attributes.as_metadata() == {
        "label": "First dose",
        "date_format": "%td",
    }
