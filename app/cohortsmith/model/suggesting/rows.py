"""Suggests which rows to use, and what tells them apart: `where`, `subject` and `visit`."""

import re

import polars as pl

from cohortsmith.errors import InvalidError, RefusalError, listing
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.words import is_named, is_site
from cohortsmith.tables.columns import Column, sorted_levels
from cohortsmith.tables.evaluation import Operand, compile_condition

# Each list has the likeliest first.
_SUBJECTS = (
    "usubjid",
    "(subj|subject|pat|patient|participant|person|pt) ?(id|identifier|no|num|nr|number)?",
    "id|pid|pidnum|seqn|mrn|(record|case) ?(id|no|number)",
    "study id",
)
_VISITS = (
    "avisitn",
    "visitnum|(visit|vis) ?(n|no|num|number)?",
    "avisit",
    r"((study|visit) )?(week|wk|month|day|year)s?|time ?(point)?|period|wave|cycle|occasion|t",
)
_FEWEST_DISTINCT = 0.9  # of a subject's rows, by visit: a few repeated assessments are usual


def suggest_where(draft: Draft) -> None:
    if "where" not in draft.settled:
        conditions = [*_one_parameter(draft), *_analysis_rows(draft)]
        if conditions:
            draft.chosen["where"] = " and ".join(conditions)
    elif where := draft.settled["where"]:
        try:
            _select(draft, where)
        except RefusalError as refusal:
            raise InvalidError.at(
                "invalid_study", ["body", "study", "where"], str(refusal)
            ) from None


def _select(draft: Draft, where: str) -> None:
    operands = {
        name: Operand(c.dtype, c.levels, c.ordered, c.date_form)
        for name, c in draft.columns.items()
    }
    condition = compile_condition(where, operands, "a column of the dataset")
    rows = draft.rows.filter(condition.evaluate(draft.rows, draft.rows.height))
    if rows.is_empty():
        raise RefusalError(f"No row meets {where!r}. Change `where`.")
    draft.rows = rows


def _one_parameter(draft: Draft) -> list[str]:
    found = [c.name for c in draft.standard("PARAMCD") if c.dtype == "string"]
    if not found or draft.count_values(name := found[0]) < 2:
        return []
    rows = draft.rows.drop_nulls(name)
    for number in draft.standard("PARAMN"):
        rows = rows.sort(number.name, maintain_order=True)
    codes: list[str] = rows[name].unique(maintain_order=True).to_list()
    totals = [code for code in codes if re.search("TOT(AL)?$", code.upper())]
    code = (totals or codes)[0]
    detail = (
        f"The table stacks {len(codes)} parameters, and a study takes one. {code!r} is "
        f"{'named as a total' if totals else 'the first'}. For another, settle `where`: "
        f"{listing(each for each in codes if each != code)}."
    )
    draft.explain("where", [name], detail, needs_review=True)
    quoted = code.replace("'", "''")
    _select(draft, condition := f"{name} == '{quoted}'")
    return [condition]


def _analysis_rows(draft: Draft) -> list[str]:
    conditions = []
    for name in (c.name for c in draft.standard("DTYPE")):
        if 0 < draft.rows[name].null_count() < draft.rows.height:
            _select(draft, condition := f"missing({name})")
            conditions.append(condition)
            detail = f"Rows with a {name!r} were derived or imputed, so they are left out."
            draft.explain("where", [name], detail)
    for name in (c.name for c in draft.standard("ANL01FL")):
        if not (flagged := _flagged(draft, name)).any() or flagged.all():
            continue
        condition, detail = f"{name} == 'Y'", f"{name!r} flags the rows that are analysed"
        for baseline in (c.name for c in draft.standard("ABLFL")):
            if (_flagged(draft, baseline) & ~flagged).any():
                condition = f"({condition} or {baseline} == 'Y')"
                detail += f", and {baseline!r} their baseline"
        _select(draft, condition)
        conditions.append(condition)
        draft.explain("where", [name], f"{detail}.")
    return conditions


def _flagged(draft: Draft, name: str) -> pl.Series:
    return draft.rows[name].cast(pl.String).eq_missing("Y")


def suggest_subject(draft: Draft) -> None:
    if "subject" in draft.settled:
        return
    ids = [
        column
        for column in draft.free()
        if column.type != "date" and not is_site(column)
        if not draft.rows[column.name].has_nulls()
    ]
    if found := _by_likelihood(ids, _SUBJECTS):
        name = found[0].name
        detail = f"{name!r} is named as the subject's id. Samples hold fresh ids in it."
        draft.choose("subject", name, [name], detail)


def suggest_visit(draft: Draft) -> None:
    subject = draft.study.get("subject")
    if "visit" in draft.settled or subject is None:
        return
    rows = draft.rows.drop_nulls(subject)
    if (subjects := rows[subject].n_unique()) == rows.height:
        return
    for name in (column.name for column in _by_likelihood(draft.free(), _VISITS)):
        distinct = pl.DataFrame([rows[subject], rows[name]]).n_unique()
        if distinct > subjects and distinct >= _FEWEST_DISTINCT * rows.height:
            detail = f"Subjects have several rows, and {name!r} is named as their visit or time."
            draft.choose("visit", name, [name], detail)
            return
    message = (
        f"The {subjects:,} subjects in {subject!r} have {rows.height:,} rows, and no column is "
        "evidently their visit. Name one as `visit`, or keep one row for each with `where`."
    )
    raise InvalidError.at("visit_unclear", ["body", "study", "visit"], message)


def suggest_treatment_start(draft: Draft) -> None:
    visit = draft.study.get("visit")
    if "treatment_starts" in draft.settled or visit is None or draft.study.get("visits"):
        return
    for flag in (c.name for c in draft.standard("ABLFL") if draft.rows[visit].dtype.is_numeric()):
        baselines = sorted_levels(draft.rows[visit].filter(_flagged(draft, flag)))
        if len(baselines) != 1:
            continue
        if later := sorted_levels(draft.rows[visit].filter(draft.rows[visit] > baselines[0])):
            detail = f"{flag!r} marks visit {baselines[0]} as the baseline, and {later[0]} is next."
            draft.choose("treatment_starts", later[0], [flag], detail)


def _by_likelihood(columns: list[Column], patterns: tuple[str, ...]) -> list[Column]:
    return [column for pattern in patterns for column in columns if is_named(column, pattern)]
