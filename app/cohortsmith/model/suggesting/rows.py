"""Suggests whose rows they are and which to use: `subject`, `where` and `treatment_starts`."""

import re
from collections.abc import Iterable

import polars as pl

from cohortsmith.errors import InvalidError, RefusalError, listing
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.words import by_likelihood, is_named, is_site
from cohortsmith.spec.base import Level, level_text
from cohortsmith.tables.columns import Column, sorted_levels
from cohortsmith.tables.evaluation import Operand, compile_condition

# The likeliest first.
_SUBJECTS = (
    "usubjid",
    "(subj|subject|pat|patient|participant|person|pt) ?(id|identifier|no|num|nr|number)?",
    "id|pid|pidnum|seqn|mrn|(record|case) ?(id|no|number)",
    "study id",
)
_BASELINE_FLAG = "ablfl|[a-z]{2}(blfl|lobxfl)|(is )?baseline (flag|record)|is baseline"
# Of a table's visits. A flag that marks fewer picks something else, such as each worst value.
_FEWEST_ANALYSED = 0.5
_MOST_LISTED = 40  # levels in a condition, which has at most 2,000 characters


def name_in_expression(name: str) -> str:
    is_plain = re.fullmatch(r"[^\W\d]\w*", name)
    is_reserved = name.lower() in ("and", "or", "not", "in", "true", "false")
    return name if is_plain and not is_reserved else "`" + name.replace("`", "``") + "`"


def level_in_expression(level: Level) -> str:
    return "'" + level.replace("'", "''") + "'" if isinstance(level, str) else level_text(level)


def is_among(name: str, levels: Iterable[Level]) -> str:
    return f"{name_in_expression(name)} in [{', '.join(map(level_in_expression, levels))}]"


def apply_settled_where(draft: Draft, *loc: str) -> None:
    if where := draft.settled.get("where"):
        try:
            _select(draft, where)
        except RefusalError as refusal:
            place = ["body", "study", *loc, "where"]
            raise InvalidError.at("invalid_study", place, str(refusal)) from None


def keep_rows(
    draft: Draft, condition: str, columns: Iterable[str], detail: str, *, needs_review: bool = False
) -> None:
    """Adds a condition to `where`, unless that is settled."""
    if "where" not in draft.settled:
        _select(draft, condition)
        draft.chosen["where"] = " and ".join(filter(None, [draft.chosen.get("where"), condition]))
        draft.explain("where", columns, detail, needs_review=needs_review)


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


def keep_one_parameter(draft: Draft) -> None:
    """For a study that cannot be `stacked`."""
    found = [c.name for c in draft.standard("PARAMCD") if c.dtype == "string"]
    if not found or draft.count_values(name := found[0]) < 2:
        return
    rows = draft.rows.drop_nulls(name)
    for number in draft.standard("PARAMN"):
        rows = rows.sort(number.name, maintain_order=True)
    codes: list[str] = rows[name].unique(maintain_order=True).to_list()
    totals = [code for code in codes if re.search("TOT(AL)?$", code.upper())]
    code = (totals or codes)[0]
    detail = (
        f"The table has {len(codes)} parameters, and a study that is not `stacked` takes one. "
        f"{code!r} is {'named as a total' if totals else 'the first'}. For another, settle "
        f"`where`: {listing(each for each in codes if each != code)}."
    )
    keep_rows(draft, f"{name} == {level_in_expression(code)}", [name], detail, needs_review=True)


def keep_analysis_rows(draft: Draft) -> None:
    """By CDISC's conventions."""
    for name in (c.name for c in draft.standard("DTYPE")):
        if 0 < draft.rows[name].null_count() < draft.rows.height:
            detail = f"Rows with a {name!r} were derived or imputed, so they are left out."
            condition = _sparing_parameters(draft, f"missing({name})", draft.rows[name].is_null())
            keep_rows(draft, condition, [name], detail)
    for name in (c.name for c in draft.standard("ANL01FL")):
        if not (kept := flagged(draft, name)).any() or kept.all():
            continue
        condition, detail = f"{name} == 'Y'", f"{name!r} flags the rows that are analysed"
        for baseline in (c.name for c in draft.standard("ABLFL")):
            if (flagged(draft, baseline) & ~kept).any():
                condition, kept = (
                    f"({condition} or {baseline} == 'Y')",
                    kept | flagged(draft, baseline),
                )
                detail += f", and {baseline!r} their baseline"
        keys = [c.name for c in draft.standard("USUBJID", "PARAMCD", "AVISITN")]
        visits = draft.rows[keys].drop_nulls().n_unique() if len(keys) == 3 else 0
        if kept.sum() >= _FEWEST_ANALYSED * visits:
            keep_rows(draft, _sparing_parameters(draft, condition, kept), [name], f"{detail}.")


def _sparing_parameters(draft: Draft, condition: str, kept: pl.Series) -> str:
    """A total may be derived in all its rows, and is no less wanted for that."""
    for codes in (draft.rows[c.name] for c in draft.standard("PARAMCD")):
        if 0 < len(lost := lost_levels(codes, kept)) <= _MOST_LISTED:
            return f"({condition} or {is_among(codes.name, lost)})"
    return condition


def lost_levels(values: pl.Series, kept: pl.Series) -> list[Level]:
    left = sorted_levels(values.filter(kept))
    return [level for level in sorted_levels(values) if level not in left]


def flagged(draft: Draft, name: str) -> pl.Series:
    return draft.rows[name].cast(pl.String).eq_missing("Y")


def named_as_subject(draft: Draft) -> list[Column]:
    ids = [c for c in draft.columns.values() if c.type != "date" and not is_site(c)]
    return by_likelihood(ids, _SUBJECTS)


def suggest_subject(draft: Draft) -> None:
    if "subject" in draft.study:
        return
    free = draft.free()
    for column in named_as_subject(draft):
        if column in free and not draft.rows[name := column.name].has_nulls():
            detail = f"{name!r} is named as the subject's id. Samples hold fresh ids in it."
            draft.choose("subject", name, [name], detail)
            return


def suggest_treatment_start(draft: Draft) -> None:
    visit = draft.study.get("visit")
    if "treatment_starts" in draft.settled or visit is None or draft.study.get("visits"):
        return
    flags = [c.name for c in draft.columns.values() if is_named(c, _BASELINE_FLAG)]
    for flag in flags[:1] if draft.rows[visit].dtype.is_numeric() else []:
        baselines = sorted_levels(draft.rows[visit].filter(flagged(draft, flag)))
        if len(baselines) != 1:
            continue
        if later := sorted_levels(draft.rows[visit].filter(draft.rows[visit] > baselines[0])):
            detail = f"{flag!r} marks visit {baselines[0]} as the baseline, and {later[0]} is next."
            draft.choose("treatment_starts", later[0], [flag], detail)
