"""Names and labels that a package does not allow."""

import pandas as pd
import pyreadstat
import pytest

from cohortsmith.tables.writing.names import SAS, SPSS, STATA
from tests.support.outputs import READERS, write

AWKWARD = ["a b", "a_b", "A_B", "a.b", "1st", "_n", "_N_", "in", "With", "str8", "x.", "%", "?"]
AWKWARD += ["年龄", "m²", "#1", "é" * 40, "é" * 41, "w" * 70, "w" * 71, "v_1", "v_", "a_b_1"]


@pytest.mark.parametrize(
    ("naming", "wanted", "given"),
    [
        (SAS, ["cholesterol", "âge", "wt.71"], ["choleste", "age", "wt_71"]),
        (SAS, ["outcome_a", "outcome_b", "outcom_1"], ["outcom_2", "outcom_3", "outcom_1"]),
        (SAS, ["baseline_x", "baseline", "BASELINE"], ["baseli_1", "baseline", "BASELI_2"]),
        (STATA, ["in", "In", "2nd dose", "âge", "_n"], ["v_in", "In", "v_2nd_dose", "âge", "v_n"]),
        (SPSS, ["by", "wt.71", "x.", "_x", "dose (mg)"], ["v_by", "wt.71", "x_", "v_x", "dose_mg"]),
    ],
)
def test_names_are_mapped_as_documented(naming, wanted, given):
    assert naming.names(wanted) == given


@pytest.mark.parametrize("format", ["xpt", "dta", "sav"])
def test_no_column_is_lost_whatever_its_name(format):
    written = write({name: [k + 1] for k, name in enumerate(AWKWARD)}, format)
    found = READERS[format](written.data)
    assert list(found.values()) == [[k + 1] for k in range(len(AWKWARD))]
    assert len(set(map(str if format == "dta" else str.casefold, found))) == len(AWKWARD)
    assert "renamed_columns" in written.warnings


def test_a_renamed_column_has_its_name_in_its_label():
    table = {name: [1] for name in ("cholesterol", "haemoglobin", "creatinine")}
    written = write(table, "xpt", haemoglobin={"label": "Hb"}, creatinine={"label": "c" * 40})
    labels = pyreadstat.read_xport(written.file)[1].column_labels
    assert labels == ["cholesterol", "Hb (haemoglobin)", "c" * 40]
    assert written.warnings == {"renamed_columns"}


@pytest.mark.parametrize(
    ("format", "read", "label", "stored"),
    [
        ("xpt", pyreadstat.read_xport, "Größe ≥ 5 µm²", "Grosse >= 5 um2"),
        ("xpt", pyreadstat.read_xport, "a" * 41, "a" * 37 + "..."),
        ("dta", pyreadstat.read_dta, "😀" * 81, "😀" * 77 + "..."),
        ("sav", pyreadstat.read_sav, "é" * 128, "é" * 126 + "..."),
    ],
)
def test_an_altered_label_is_reported(format, read, label, stored):
    written = write({"x": [1]}, format, x={"label": label})
    assert read(written.file)[1].column_labels == [stored]
    assert written.warnings == {"altered_labels"}


def test_each_stata_variable_has_value_labels_of_its_own():
    """With a count added, q11 as the second and q1 as the twelfth would both give q111."""
    names = ["x" * 32, "q11", *(f"z{k}" for k in range(9)), "q1"]
    labels = {name: {"value_labels": {"1": f"of {name}"}} for name in names}
    written = write({name: [1] for name in names}, "dta", **labels)
    assert pd.read_stata(written.file).iloc[0].to_dict() == {name: f"of {name}" for name in names}
    assert not written.warnings
