"""In a private fit, a cell's value depends on that cell, the domain and the options alone."""

from collections import Counter
from dataclasses import replace
from datetime import date
from decimal import Decimal

import polars as pl
import pytest
import torch

from cohortsmith.errors import InvalidError
from cohortsmith.model.private.cells import clamped
from cohortsmith.model.private.rows import declared_data
from cohortsmith.model.private.source import assumptions
from cohortsmith.model.private.timing import declare_status
from cohortsmith.spec.privacy import Domain
from cohortsmith.spec.study import Event
from cohortsmith.tables.written import Reading
from tests.privacy.hostile import FORMATS, LABELS, LEAK_IF_TYPED, PAIRS, hostile_pairs, known_pair
from tests.support import files
from tests.support.private import Design, between, levels
from tests.support.reading import csv

STUDY = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z"]}
DAYS = between("2020-01-01", "2021-01-01")


def reading_of(case):
    """What is published without noise, and each subject as the mechanisms are given them."""
    declaration, table = case.declared()
    data = declared_data(declaration, table.load(declaration.columns_read))
    subjects = torch.cat([data.baseline, data.treatments[0], data.outcomes[0]], 1)
    public = (declaration.layout.model_dump(), declaration.study, assumptions(table))
    return public, Counter(map(repr, subjects.tolist()))


def audit(without, neighbour):
    (public, subjects), (again, more) = reading_of(without), reading_of(neighbour)
    assert public == again, "what is public differs"
    assert not subjects - more, "another subject was read otherwise"
    assert (more - subjects).total() <= 1, "one subject counted as several"


@pytest.mark.parametrize(
    ("format", "seeds"),
    [(format, range(1)) for format in ("csv", "json", "sav")]
    + [pytest.param(format, range(1, 13), marks=pytest.mark.slow) for format in FORMATS],
)
def test_a_hostile_subject_changes_how_nobody_else_is_read(format, seeds):
    pairs = list(hostile_pairs(format, seeds))
    assert 2 * len(pairs) >= len(seeds), "too few could be uploaded"
    for pair in pairs:
        audit(*pair)


@pytest.mark.parametrize("name", PAIRS)
def test_the_audit_passes_on_cells_as_written_and_fails_on_typed_columns(name):
    audit(*(pair := known_pair(name, 120)))
    if name in LEAK_IF_TYPED:
        with pytest.raises(AssertionError, match="another subject was read otherwise"):
            audit(*(replace(each, as_typed=True) for each in pair))


@pytest.mark.slow
@pytest.mark.parametrize("format", [each for each in FORMATS if each not in ("parquet", "arrow")])
def test_hostile_subjects_find_the_leak_in_typed_columns(format):
    def audit_typed():
        for pair in hostile_pairs(format, range(10)):
            audit(*(replace(each, as_typed=True) for each in pair))

    with pytest.raises(AssertionError, match="another subject was read otherwise"):
        audit_typed()


def case_of(content, domain, **options):
    content = content.encode() if isinstance(content, str) else content
    domain = {"x": levels(0, 1), "y": between(0, 9), "z": domain}
    return Design(content, STUDY, domain, "y", 9, options=options)


def values_of(content, domain, **options):
    declaration, table = case_of(content, domain, **options).declared()
    declared = declaration.columns["z"]
    values = clamped(table.load(["z"])["z"], declared, declaration.reading)
    return declared.field.decode(values).to_pylist()


def beside(cells):
    """`y` settles the decimal mark for the upload."""
    return {"x": [0] * len(cells), "y": ["1.5"] * len(cells), "z": cells}


@pytest.mark.parametrize(
    ("cells", "domain", "options", "expected"),
    [
        (["1,209", "1.5", "<0,1"], between(0, 5000), {"decimal": ","}, [1.209, 1.5, None]),
        (["1,209", "1.209"], between(0, 5000), {}, [1209, 1.209]),
        (["1,209", "1.209"], between(0, 10), {}, [1.209, 1.209]),
        (["1,209", "1.209"], between(0, 5000), {"delimiter": ";"}, [1.209, 1.209]),
        (["1,209", "1.209"], between(500, 5000), {"delimiter": ";"}, [1209, 1209]),
        (["70 kg", "$12", "(2.5)", "007", "TRUE"], between(-9, 99), {}, [70, 12, -2.5, 7, 1]),
        (
            ["-99.0", "-99", "-9", "?!"],
            between(-99, 9),
            {"missing": ["-99"]},
            [None, None, -9, None],
        ),
        (["None", "1.0", "NA", "7"], levels("2", "None", "1"), {}, ["None", "1", None, "2"]),
        (["NA", "n/a", " eu"], levels("US", "EU"), {"not_missing": ["NA"]}, ["US", None, "EU"]),
        (["Y", "", "NA"], levels("", "Y"), {}, ["Y", None, None]),
        (
            ["03/04/2020", "9MAY2020", "2020-07", "20200921", "soon"],
            DAYS,
            {"dates": "mdy"},
            [date(2020, 3, 4), date(2020, 5, 9), date(2020, 7, 1), date(2020, 9, 21), None],
        ),
    ],
)
def test_each_cell_is_read_by_itself(cells, domain, options, expected):
    content = csv(options.get("delimiter", ","), **beside(cells))
    assert values_of(content, domain, **options) == expected


def test_a_number_that_the_file_stores_is_not_read_by_the_decimal_mark():
    sheet = files.xlsx(data=[["x", "y", "z"], [0, 1, 1.209], [1, 2, "1.209"]])
    assert values_of(sheet, between(0, 5000), decimal=",") == [1.209, 1209]
    stored = pl.DataFrame(beside([Decimal("1.209")]))
    assert values_of(files.written(stored.write_parquet), between(0, 5000)) == [1.209]


def test_a_labelled_cell_is_declared_by_its_label_or_its_code():
    content = files.statistical("sav", beside([1, 2, 5]), variable_value_labels={"z": LABELS})
    assert values_of(content, levels(9, 1, 2, 5)) == [1, 2, 5]
    assert values_of(content, between(0, 9), missing=["always"]) == [1, 2, None]
    named = levels("other", "never", "always")
    assert values_of(content, named) == ["never", "other", "always"]
    assert values_of(content, named, value_labels=False) == ["other"] * 3


def test_dates_that_only_other_rows_could_order_need_the_option():
    content = csv(**beside(["03/04/2020", "25/04/2020"]))
    with pytest.raises(InvalidError, match="dates=dmy"):
        values_of(content, DAYS)


def test_totals_are_left_out_wherever_they_stand_but_a_level_is_not():
    def count(content, **study):
        case = case_of(content, levels("low", "average"))
        return reading_of(replace(case, study=STUDY | study))[1].total()

    rows = "id,x,y,z\n1,0,1,low\n2,1,2,low\nTotal,1,3,\n"
    assert count(rows, subject="id") == 2
    assert count(rows + "3,1,2,low\n", subject="id") == 3
    assert count("id,x,y,z\n1,0,1,low\n2,1,2,low\nMean,0.5,1.5,\n") == 2
    assert count("z,x,y\nlow,0,1\nlow,1,2\naverage,1,2\nMean,1,2\n") == 3


def test_what_is_assumed_follows_the_options_and_tells_nothing_of_the_rows():
    def assumed(content, **options):
        return assumptions(case_of(content, levels("a", "b"), **options).declared()[1])

    plain = "x,y,z\n0,1,a\n1,2,b\n"
    assert assumed(plain) == assumed(f"{plain}1,2,caf\u00e9\n".encode("cp1252"))
    given = assumed(plain, encoding="utf-8", header=1)
    assert [each.code for each in assumed(plain) if each not in given] == ["encoding", "header"]


@pytest.mark.parametrize("declared", [("dead", "alive"), ("alive", "dead")])
def test_a_misspelt_status_counts_as_censoring(declared):
    status, _ = declare_status(Event(status="s", value="dead"), Domain(levels=list(declared)))
    codes = clamped(pl.Series(["dead", "alive", "alvie"]), status, Reading())
    assert status.field.decode(codes).to_pylist() == ["dead", "alive", "alive"]
