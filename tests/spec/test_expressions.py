from datetime import date

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cohortsmith.errors import RefusalError
from cohortsmith.tables.evaluation import Operand, compile_condition, compile_expression

FRAME = pl.DataFrame(
    {
        "age": [30, 60, None],
        "wt.71": [-1.0, 4.0, 9.0],
        "blood type": ["A", "it's", None],
        "class": [True, False, None],
        "grade": ["low", "high", "mid"],
        "day": [date(2020, 1, 1), date(2020, 6, 1), None],
    }
)
OPERANDS = {
    "age": Operand("int64"),
    "wt.71": Operand("float64"),
    "blood type": Operand("string", ["A", "it's"]),
    "class": Operand("bool", [False, True]),
    "grade": Operand("category", ["low", "mid", "high"], ordered=True),
    "day": Operand("date32"),
}


def evaluate(text):
    return compile_expression(text, OPERANDS, "a column").evaluate(FRAME, 3).to_list()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3 ** 2 - 7 % 4 / 2", [17.5] * 3),
        ("-2 ** 2", [-4] * 3),
        ("age / 4", [7.5, 15, None]),
        ("sqrt(wt.71)", [None, 2, 3]),
        ("abs(wt.71) + expit(0) * log(exp(2))", [2, 5, 10]),
        ("min(age, 40, 50) + max(wt.71, 0)", [30, 44, None]),
        ("max(age, 40)", [40, 60, None]),
        ("age > 40", [False, True, False]),
        ("age != 30", [False, True, False]),
        ("not age > 40", [True, False, True]),
        ("log(wt.71) > 0", [False, True, True]),
        ("30 <= age < 60", [True, False, False]),
        ("missing(age) or age == 30 and class", [True, False, True]),
        ("age in [30, 31]", [True, False, False]),
        ("wt.71 in (-1, 9)", [True, False, True]),
        ("`blood type` not in ['A']", [False, True, False]),
        ("`blood type` == 'it''s'", [False, True, False]),
        ("class == true", [True, False, False]),
        ("class == 0", [False, True, False]),
        ("10 * (age > 40)", [0, 10, 0]),
        ("grade >= 'mid'", [False, True, True]),
        ("day > '2020-03-01'", [False, True, False]),
        ("lag(age, 1) + time", [0] * 3),
    ],
)
def test_values(text, expected):
    assert evaluate(text) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "no function"),
        ("age.real > 1", "not a column"),
        ("(1).real", "not allowed"),
        ("[age][0]", "may hold only"),
        ("age if class else 0", "not a whole expression"),
        ("age > 1 && class", "`and`"),
        ("grade == low", "quotes"),
        ("`blood type` > 'A'", "no order"),
        ("`blood type` + 1 > 0", "Text cannot"),
        ("`blood type` == ''", "missing("),
        ("age == 'old'", "Text cannot"),
        ("day > 'soon'", "not a date"),
        ("age", "condition is needed"),
        ("exp(1, 2) > 0", "takes 1"),
        ("lag(age, 0) > 0", "whole k"),
        ("1e999 > 0", "too large"),
        ("-" * 60 + "1 > 0", "nested"),
        ("(" * 900 + "1" + ")" * 900, "not a whole expression"),
        ("1+" * 1000 + "1", "2000 characters"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals(text, words):
    with pytest.raises(RefusalError) as refusal:
        compile_condition(text, OPERANDS, "a column")
    assert words in str(refusal.value)


LEAVES = st.sampled_from(
    [
        "age",
        "wt.71",
        "`blood type`",
        "class",
        "grade",
        "day",
        "0",
        "-1.5",
        "'A'",
        "'mid'",
        "true",
        "time",
    ]
)
FORMS = [
    "({} + {})",
    "({} / {})",
    "({} ** {})",
    "({} == {})",
    "({} < {})",
    "({} and {})",
    "({} in [{}])",
    "min({}, {})",
    "(not {} != -{})",
    "lag({}, {})",
    "log({}) % {}",
]
EXPRESSIONS = st.recursive(
    LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=6
)


@pytest.mark.slow
@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(EXPRESSIONS | st.text(max_size=20))
def test_any_text_has_a_value_for_each_row_or_is_refused(text):
    try:
        values = evaluate(text)
    except RefusalError:
        return
    assert len(values) == 3
