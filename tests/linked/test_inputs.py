"""What is refused or warned of in a study of several tables, before anything is fitted."""

import polars as pl
import pytest

from cohortsmith.errors import InvalidError
from tests.support.oncology import DEATH, STUDY, TABLES, prepared, trial

TRIAL = trial(60)


def checked(tables=None, study=None, **specs):
    """With just the tables that are changed, beside the one of the outcome."""
    names = {"scans", *(tables or {}), *specs} - {"people"}
    own = {name: TABLES[name] | specs.get(name, {}) for name in TABLES if name in names}
    asked = STUDY | {"tables": own} | (study or {})
    return prepared(TRIAL | (tables or {}), asked, finds_rules=False)


def refusal(*arguments, **specs):
    with pytest.raises(InvalidError) as caught:
        checked(*arguments, **specs)
    return caught.value


def warned(*arguments, **specs):
    return {each.code: each.detail for each in checked(*arguments, **specs).cohort.warnings}


def changed(name, column, rows, value):
    return {name: TRIAL[name].with_columns(TRIAL[name][column].clone().scatter(rows, value))}


def test_a_subject_missing_from_the_subject_table_is_named_and_left_out():
    detail = warned(changed("harms", "patient", [2, 4], "9"))["unknown_subjects"]
    assert all(part in detail for part in ("'harms'", "'patient'", "'people'", "rows 3, 5"))


def test_subjects_that_where_leaves_out_are_not_unknown():
    assert "unknown_subjects" not in warned(study={"where": "age > 45"}, harms={})


def test_ids_that_are_written_differently_are_refused():
    harms = TRIAL["harms"].with_columns(patient="P-" + pl.col("patient"))
    error = refusal({"harms": harms})
    assert error.errors[0].loc == ["body", "study", "tables", "harms", "subject"]
    assert "write their ids alike" in error.detail


@pytest.mark.parametrize(
    ("name", "key"),
    [("people", "'pid'"), ("endpoints", "'endpoint'"), ("scans", "'scan'"), ("labs", "'test'")],
)
def test_a_duplicated_key_is_refused_with_its_rows(name, key):
    rows = TRIAL[name]
    error = refusal({name: pl.concat([rows, rows[1]])})
    assert all(part in error.detail for part in (f"{name!r}", key, f"rows 2, {len(rows) + 1}"))


def test_a_copy_with_a_slip_is_warned_of_and_still_repeats_the_subject_table():
    found = checked(changed("scans", "sex", [7], "X"))
    (detail,) = (each.detail for each in found.cohort.warnings if each.code == "copy_disagrees")
    assert all(part in detail for part in ("'scans'", "'sex'", "'people'", "row 8"))
    assert found.layout.tables[1].sources["sex"] == "sex"


def test_a_constant_that_names_each_table_is_no_disagreement():
    named = {name: TRIAL[name].with_columns(domain=pl.lit(name)) for name in ("people", "scans")}
    assert "copy_disagrees" not in warned(named)


def test_visit_numbers_with_a_far_code_are_kept_as_they_are():
    numbers = (pl.col("pid") % 3 + 3 * pl.col("draw")).cast(pl.Int64)
    labs = TRIAL["labs"].with_columns(draw=pl.when(numbers == 8).then(99).otherwise(numbers))
    found = checked({"labs": labs})
    assert found.layout.tables[2].schedule == [*range(8), 99]


def test_a_shift_that_nobody_had_is_still_written():
    real = trial()
    assert "L to H" not in real["labs"]["shift"]
    study = STUDY | {"tables": {name: TABLES[name] for name in ("scans", "labs")}}
    shift = prepared(real, study).layout.tables[2].stacking.computed["shift"]
    flags = {"base_flag": pl.Series(["L", "H"]), "flag": pl.Series(["H", "L"])}
    assert shift.values(flags, None, None).to_list() == ["L to H", "H to L"]


def test_columns_that_only_share_a_name_stay_apart():
    scans = TRIAL["scans"].with_columns(age=pl.col("pid") % 50)
    found = checked({"scans": scans})
    assert any("different columns" in each.detail for each in found.cohort.warnings)
    assert found.layout.tables[1].sources["age"] == "scans.age"


@pytest.mark.parametrize(
    ("study", "words"),
    [
        ({"outcomes": ["sise"]}, "Did you mean 'size'?"),
        ({"outcomes": ["result"]}, "Name one, as 'HGB'"),
        ({"outcomes": ["grade"]}, "any number of values for a subject"),
        ({"covariates": ["test"]}, "tells the rows of 'labs' apart"),
        ({"subject": None}, "needs a `subject`"),
        ({"event": DEATH | {"time": None}}, "needs a `time`"),
        ({"outcomes": ["size", "HGB"]}, "they need one schedule"),
        ({"rules": {"keep": ["day <= size"]}}, "cannot be kept"),
        ({"rules": {"keep": ["age > 0", "result > 20"]}}, "'HGB > 20' cannot hold"),
        ({"table": "LABS"}, "but for case"),
    ],
)
def test_a_study_that_cannot_be_fitted_says_why(study, words):
    assert words in refusal(study=study, endpoints={}, labs={}, harms={}).detail


def test_a_name_in_two_tables_needs_its_table():
    labs = {"labs": TRIAL["labs"].rename({"rise": "change"})}
    assert "'scans.change'" in refusal(labs, {"outcomes": ["change"]}).detail
    assert checked(labs, {"outcomes": ["scans.change"]}).cohort.layout.outcomes == ["scans.change"]


@pytest.mark.parametrize(
    ("spec", "loc", "words"),
    [
        ({"visit": "drew"}, ["visit"], "Did you mean 'draw'?"),
        ({"where": "nothing > 1"}, ["where"], "'nothing'"),
        ({"where": "draw > 9"}, [], "a table needs 5"),
        ({"stacked": {"by": ["test"], "value": "test"}}, ["stacked", "value"], "named twice"),
        ({"others": ["HBG"]}, ["others", 0], "HGB"),
    ],
)
def test_a_fault_in_a_table_points_to_it(spec, loc, words):
    error = refusal(labs=spec)
    assert (error.errors[0].loc, words in error.detail) == (
        ["body", "study", "tables", "labs", *loc],
        True,
    )


def test_parameters_and_visits_of_a_few_subjects_are_not_replayed():
    rare = TRIAL["labs"].head(2)
    labs = pl.concat(
        [TRIAL["labs"], rare[0].with_columns(test=pl.lit("HIV")), rare.with_columns(draw=7)]
    )
    found = checked({"labs": labs})
    assert {"rare_parameters", "rare_visits"} <= {each.code for each in found.cohort.warnings}
    table = found.layout.tables[2]
    assert table.schedule == [0, 1, 2]
    assert [each.name for each in table.stacking.parameters] == ["HGB", "ALT"]


def test_the_study_that_a_version_shows_can_be_fitted_again():
    first = checked(study={"event": DEATH}, endpoints={}, labs={}).cohort
    again = prepared(TRIAL, first.study.model_dump(), finds_rules=False).cohort
    assert (again.study, again.layout.fields) == (first.study, first.layout.fields)
    assert first.study.event.ends_visits is True
