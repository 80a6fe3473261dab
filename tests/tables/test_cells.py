"""Cells that look missing, decimal marks, encodings and long codes."""

from decimal import Decimal

import polars as pl
import pytest

from cohortsmith.errors import InvalidError
from tests.support.files import statistical, written
from tests.support.reading import csv, read

AGES = [61, 47, 55, 70, 38, 66]
CODES = [900000000000207008, 900000000000207009, 900000000000012004] * 2


@pytest.mark.parametrize(
    "levels",
    [["EU", "NA", "APAC"], ["EMEA", "NA", "LATAM", "APAC"], ["K", "Na", "Cl"], ["Null", "Present"]],
)
def test_a_word_among_its_like_is_a_level(levels):
    cells = (levels * 3)[:6]
    table = read(csv(v=cells, age=AGES))
    assert table.frame["v"].to_list() == cells
    word = next(each for each in levels if each.lower() in ("na", "null"))
    assert f"missing={word}" in table.said["word_as_level"]
    assert read(csv(v=cells, age=AGES), missing=[word]).frame["v"].has_nulls()


@pytest.mark.parametrize(
    ("cells", "ages"),
    [
        (["EU", "NA", "APAC"], [*AGES[1:], "NA"]),
        (["YES", "NA", "NO"], AGES),
        (["Yes", "N/A", "No"], AGES),
        (["1", "None", "2"], [*AGES[1:], "None"]),
    ],
)
def test_a_doubtful_word_is_missing_with_a_way_to_keep_it(cells, ages):
    content = csv(v=cells * 2, age=ages)
    table = read(content)
    assert table.frame["v"].null_count() == 2
    assert f"not_missing={cells[1]}" in table.said["word_as_missing"]
    kept = read(content, not_missing=[cells[1]])
    assert kept.frame["v"].to_list() == cells * 2
    assert kept.frame["age"].to_list()[:5] == ages[:5]


def test_a_files_usual_word_for_missing_needs_no_warning():
    table = read(csv(sex=["F", "M", "NA"] * 2, age=[*AGES[1:], "NA"]))
    assert (table.frame.null_count().row(0), table.said) == ((2, 1), {})


def test_text_in_a_typed_file_is_kept():
    frame = pl.DataFrame({"action": ["WITHDRAWN", "NA", "", "REDUCED"]})
    table = read(statistical("xport", frame))
    assert table.frame["action"].to_list() == ["WITHDRAWN", "NA", None, "REDUCED"]


def test_none_is_the_lowest_grade_but_no_measurement():
    grade = read(csv(grade=[2, "None", 1, "", 3, 1], age=AGES)).columns["grade"]
    assert (grade.type, grade.levels, grade.missing) == ("ordinal", ["None", "1", "2", "3"], 1)
    for cells in ([0, 1, "None"], [12, 30, "None"], [1.5, 2, "None"]):
        assert read(csv(v=cells)).frame["v"].to_list() == [*cells[:2], None]


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#WERT!", "#¡VALOR!", "#NV", "Err:502"])
def test_a_spreadsheets_error_is_missing(error):
    table = read(csv(v=[1.5, error, 2.5], w=["a", "b", error]))
    assert table.frame.rows() == [(1.5, "a"), (None, "b"), (2.5, None)]
    assert repr(error) in table.said["error_cells"]


@pytest.mark.parametrize("rule", [",-,,-", "---,---,---,---", "==,==,==,==", " , \u2014 , , "])
def test_a_row_of_dashes_is_no_subject(rule):
    table = read(f"id,age,arm,y\n{rule}\n1,79,drug,-1.77\n2,-,placebo,0.5\n{rule}\n3,42,drug,1\n")
    assert table.frame.rows() == [
        (1, 79, "drug", -1.77),
        (2, None, "placebo", 0.5),
        (3, 42, "drug", 1),
    ]
    assert "Line 2, 5 holds only dashes" in table.said["skipped_lines"]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("options", [{}, {"decimal": ","}, {"decimal": "."}])
def test_each_column_is_read_by_its_own_decimal_mark(delimiter, options):
    heights, bmis = (
        [1.5 + k / 50 for k in range(12)],
        [round(18.9 + k * 1.012, 3) for k in range(12)],
    )
    typed = [f"{height:.2f}".replace(".", ",") for height in heights]
    table = read(csv(delimiter, height=typed, again=typed, bmi=bmis), **options)
    assert table.frame["height"].to_list() == pytest.approx(heights)
    assert table.frame["bmi"].to_list() == bmis
    assert "mixed_decimals" in table.said


def test_with_both_marks_in_use_a_doubtful_column_is_refused():
    content = csv(";", a=["1,5", "2,25"], b=["1.5", "2.25"], c=["1,234", "2,500"])
    with pytest.raises(InvalidError, match="'1,234' may hold a decimal mark"):
        read(content)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", "Самара Омск Тверь"),
        ("koi8-r", "Самара Омск Тверь"),
        ("gbk", "广州医院 成都医院"),
        ("gbk", "男 女"),
        ("cp932", "京都病院 札幌病院"),
        ("cp932", "プラセボ 実薬"),
        ("cp949", "서울병원 부산병원"),
        ("cp950", "台北醫院 高雄醫院"),
        ("cp1250", "Łódź Kraków Gdańsk"),
        ("cp1253", "Αθήνα Πάτρα"),
        ("cp1254", "İstanbul Eskişehir Muğla"),
        ("cp1256", "القاهرة الرياض"),
        ("mac-roman", "Zürich Genève größer"),
        ("cp1252", "Århus Tromsø"),
        ("cp1252", "Città Forlì"),
        ("cp1252", "Reykjavík Hafnarfjörður"),
        ("cp1252", "µg/L m² °C"),
        ("cp1252", "€ £"),
    ],
)
def test_a_legacy_encoding_is_recognised(encoding, words):
    cells = (words.split() * 6)[:6]
    table = read(csv(age=AGES, site=cells).encode(encoding))
    assert table.frame["site"].to_list() == cells
    assert table.source.encoding in table.said["guessed_encoding"]


def test_an_unsure_guess_names_the_others():
    table = read(csv(age=AGES, site=["Győr", "Pécs"] * 3).encode("cp1250"))
    assert "'Győr'" in table.said["guessed_encoding"]
    assert "windows-1250" in table.said["guessed_encoding"]


def test_two_encodings_in_one_file_are_refused():
    content = b"site,n\n" + "Тверь,1\n".encode() + "Тверь,2\n".encode("cp1251")
    with pytest.raises(InvalidError, match="not text in one encoding: line 3"):
        read(content)


@pytest.mark.parametrize(
    "codes",
    [
        pl.Series(CODES),
        pl.Series(CODES, dtype=pl.UInt64),
        pl.Series([Decimal(code) for code in CODES], dtype=pl.Decimal(20, 0)),
        pl.Series([22298006, 38341003, 44054006] * 2),
    ],
)
def test_long_codes_are_levels(codes):
    column = read(written(pl.DataFrame({"term": codes}).write_parquet)).columns["term"]
    assert (column.type, column.levels) == ("categorical", sorted({int(code) for code in codes}))


def test_codes_that_a_spreadsheet_rounded_are_named():
    assert "'term'" in read(csv(term=["9E+17", "9.1E+17", "9E+17"])).said["rounded_codes"]


def test_a_transport_files_encoding_is_guessed_too():
    sites = ["Самара", "Тверь"]
    content = statistical("xport", pl.DataFrame({"site": ["AAAAAA", "BBBBB"] * 3}))
    for mark, site in zip((b"AAAAAA", b"BBBBB"), sites, strict=True):
        content = content.replace(mark, site.encode("cp1251"))
    table = read(content)
    assert (table.frame["site"].to_list(), table.source.encoding) == (sites * 3, "windows-1251")
