"""Suggests a table's kind: `visit`, `stacked` or `occurs`, and rows with unique keys."""

from dataclasses import replace
from itertools import chain

import polars as pl

from cohortsmith.errors import InvalidError, RefusalError, listing
from cohortsmith.model.study.schedule import visit_field
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.keys import (
    find_onset,
    find_parameters,
    find_value,
    lists_occurrences,
    named_as_parameter,
    possible_visits,
)
from cohortsmith.model.suggesting.rows import (
    flagged,
    is_among,
    keep_analysis_rows,
    keep_rows,
    level_in_expression,
    lost_levels,
    name_in_expression,
)
from cohortsmith.model.suggesting.words import mentions
from cohortsmith.tables.columns import sorted_levels

# Of rows. So few repeated keys are slips, which the fit's check names. More are another kind.
_MOST_SLIPS = 0.1
_MOST_RETYPED = 0.02  # of rows: with more that differ, some subjects truly have two
_FEWEST_PICKED = 0.7  # of rows: the rest of a course is no repeated assessment
_UNSCHEDULED = r"(?i)\b(unsch|unplanned)"


def suggest_kind(draft: Draft) -> None:
    """For the fit's own dataset, whose rows cannot be occurrences."""
    subject = draft.study.get("subject")
    if subject is None or _has_one_row(draft):
        return
    subjects, rows = draft.count_values(subject), draft.rows[subject].count()
    if not _suggest_keys(draft, is_linked=False) and "visit" not in draft.settled:
        message = (
            f"The {subjects:,} subjects in {subject!r} have {rows:,} rows, and no column is "
            "evidently their visit. Name one as `visit`, or keep one row for each with `where`."
        )
        raise InvalidError.at("visit_unclear", ["body", "study", "visit"], message)


def suggest_linked_kind(draft: Draft, table: str) -> None:
    rows, is_listing = draft.rows, lists_occurrences(draft)
    if not is_listing:
        keep_analysis_rows(draft)
    if _has_one_row(draft):
        draft.explain("tables", [], "It has at most one row for each subject.")
        return
    if not is_listing and _suggest_keys(draft, is_linked=True):
        return
    tried = [name for reason in draft.reasons if reason.field != "where" for name in reason.columns]
    draft.rows, draft.chosen, draft.reasons = rows, {}, []
    if (onset := find_onset(draft)) is None:
        message = (
            f"Subjects have several rows in the table {table!r}, and no column is evidently their "
            "visit, parameter or time. Settle its `visit`, `stacked` or `occurs` under `tables`, "
            "or leave it out."
        )
        raise InvalidError.at("visit_unclear", ["body", "study", "tables", table], message)
    name, is_evident = onset
    detail = f"Subjects have any number of rows, and {name!r} is taken as when each occurs."
    if tried:
        detail += f" Too many rows share their {listing(tried)} for those to be its keys."
    draft.chosen["occurs"] = name
    draft.explain("tables", [name], detail, needs_review=not is_evident or bool(tried))


def _has_one_row(draft: Draft) -> bool:
    """For each subject, but for rows that were entered twice, which the fit's check names."""
    if (repeats := draft.repeats()) > _MOST_SLIPS * draft.rows.height:
        return False
    copies = draft.rows.height - draft.rows.n_unique() if repeats else 0
    is_slip = repeats - copies <= _MOST_RETYPED * draft.rows.height
    return not repeats or (is_slip and not lists_occurrences(draft))


def _suggest_keys(draft: Draft, *, is_linked: bool) -> bool:
    """Whether a visit and parameters tell its rows apart. Of several visits, one that does wins."""
    visits = [] if "visit" in draft.settled else possible_visits(draft, is_linked=is_linked)
    tried: list[tuple[bool, bool, Draft]] = []
    for visit in chain(visits, [None]):
        own = replace(draft, chosen=dict(draft.chosen), reasons=list(draft.reasons))
        repeats = _try_keys(own, visit)
        # With no visit, a few repeats are more likely visits than slips.
        if visit or not tried or not repeats:
            tried.append((repeats > 0, repeats > _MOST_SLIPS, own))
        if not repeats:
            break
    _, is_unfit, best = min(tried, key=lambda each: each[:2])
    draft.rows, draft.chosen, draft.reasons = best.rows, best.chosen, best.reasons
    if not is_unfit and "visit" in draft.chosen:
        _order_labels(draft, draft.chosen["visit"])
    return not is_unfit


def _order_labels(draft: Draft, visit: str) -> None:
    """Where the labels of visits do not say their order, their dates or their rows may."""
    try:
        visit_field(draft.columns[visit], draft.rows[visit], None)
    except RefusalError:
        dates = [c.name for c in draft.free() if draft.rows[c.name].dtype.is_temporal()]
        date = next(filter(draft.changes, dates), None)
        times = (
            draft.rows[date].dt.epoch("d") if date else pl.int_range(draft.rows.height, eager=True)
        )
        rows = pl.DataFrame({"id": draft.rows[draft.study["subject"]], "visit": draft.rows[visit]})
        since = pl.col("time") - pl.col("time").min().over("id")
        usual = (
            rows.with_columns(time=times)
            .with_columns(since)
            .group_by("visit")
            .agg(pl.median("time"))
        )
        order = usual.sort("time", "visit", nulls_last=True)["visit"].drop_nulls().to_list()
        source = repr(date) if date else "the order of the rows"
        draft.chosen["levels"] = {visit: order}
        detail = f"By {source}, the visits in {visit!r} come in the order {listing(order, 30)}."
        draft.explain("levels", [visit], detail, needs_review=True)


def _try_keys(draft: Draft, found: tuple[str, str] | None) -> float:
    """The share of rows that repeat another's keys."""
    if found:
        name, why = found
        draft.choose("visit", name, [name], f"Subjects have several rows, and {name!r} {why}.")
        _keep_scheduled(draft, name)
    visit = draft.study.get("visit")
    # A treatment that differs between the rows of a visit, as between eyes, is no parameter's.
    at_visit, treatments = [visit] if visit else [], draft.study.get("treatments", [])
    differs = draft.repeats(*at_visit, *treatments) < draft.repeats(*at_visit)
    by = [] if "stacked" in draft.settled or differs else find_parameters(draft, visit)
    if by and (value := find_value(draft, by, visit)):
        detail = (
            f"Each row is one of {draft.rows[by].n_unique():,} parameters, told apart by "
            f"{listing(by)}, and {value!r} is its value. They all come back."
        )
        draft.choose("stacked", {"by": by, "value": value}, [*by, value], detail)
    keys = [*at_visit, *(draft.study.get("stacked") or {}).get("by", [])]
    if keys and draft.repeats(*keys):
        _keep_flagged(draft, keys)
    if visit and draft.repeats(*keys):
        _leave_out_repeated_visits(draft, visit, keys)
    return draft.repeats(*keys) / draft.rows.height if keys else 1


def _keep_scheduled(draft: Draft, visit: str) -> None:
    if blank := draft.rows[visit].null_count():
        detail = f"{blank:,} of {draft.rows.height:,} rows have no {visit!r}, so they are left out."
        codes, placed = named_as_parameter(draft.free()), draft.rows[visit].is_not_null()
        lost = lost_levels(draft.rows[codes[0].name], placed) if codes else []
        detail += f" So are all those of {listing(lost)}." if lost else ""
        is_much = bool(lost) or blank > _MOST_SLIPS * draft.rows.height
        condition = f"not missing({name_in_expression(visit)})"
        keep_rows(draft, condition, [visit], detail, needs_review=is_much)
    for column in draft.columns.values():
        if column.dtype == "string" and (column.name == visit or mentions(column, "a?visit")):
            marks = draft.rows[column.name].str.contains(_UNSCHEDULED).fill_null(False)
            extra = set(draft.rows[visit].filter(marks)) - set(draft.rows[visit].filter(~marks))
            if extra and not marks.all():
                detail = f"{column.name!r} calls some visits unscheduled, so they are left out."
                _leave_out_visits(draft, visit, draft.rows[visit].is_in(extra), detail)


def _leave_out_visits(draft: Draft, visit: str, rows: pl.Series, detail: str) -> None:
    out, kept = (sorted_levels(draft.rows[visit].filter(part)) for part in (rows, ~rows))
    condition = min(f"not {is_among(visit, out)}", is_among(visit, kept), key=len)
    keep_rows(
        draft, condition, [visit], f"{detail} That is {rows.sum():,} row(s).", needs_review=True
    )


def _keep_flagged(draft: Draft, keys: list[str]) -> None:
    """Where one level of a flag leaves one row for each key."""
    keyed = draft.rows[[draft.study["subject"], *keys]]
    wanted = max((1 - _MOST_SLIPS) * keyed.n_unique(), _FEWEST_PICKED * keyed.height)
    found = []
    for column in (c for c in draft.free() if draft.rows[c.name].n_unique() == 2):
        values, name = draft.rows[column.name], name_in_expression(column.name)
        choices = {f"missing({name})": values.is_null()}
        for level in sorted_levels(values) if column.type != "date" else []:
            choices[f"{name} == {level_in_expression(level)}"] = values.eq_missing(level)
        for condition, kept in choices.items():
            if kept.sum() >= wanted and keyed.filter(kept).n_unique() == kept.sum():
                found.append(
                    (-kept.sum(), not flagged(draft, column.name).any(), condition, column.name)
                )
    if found:
        *_, condition, name = min(found)
        detail = f"Some rows share their {listing(keys)}, and {name!r} picks one of each."
        keep_rows(draft, condition, [name], detail, needs_review=True)


def _leave_out_repeated_visits(draft: Draft, visit: str, keys: list[str]) -> None:
    """Such as a visit 99 that holds every extra assessment. Slips at a planned visit stay."""
    subject = draft.study["subject"]
    repeated = set(draft.rows[visit].filter(draft.rows[[subject, *keys]].is_duplicated()))
    rows = draft.rows[visit].is_in(repeated).fill_null(False)
    is_extra = 2 * draft.rows[subject].filter(rows).n_unique() < draft.count_values(subject)
    if len(repeated) == 1 and is_extra and rows.sum() <= _MOST_SLIPS * draft.rows.height:
        detail = f"Few subjects have {visit!r} {repeated.pop()!r}, and some have it twice."
        _leave_out_visits(draft, visit, rows, f"{detail} It is taken as unscheduled, and left out.")
