"""Finds the subject table among several, and the id that links each of the others to it."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from cohortsmith.errors import InvalidError, listing
from cohortsmith.model.linked.known import as_text
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.keys import lists_occurrences
from cohortsmith.model.suggesting.rows import named_as_subject
from cohortsmith.model.suggesting.treatment import assigns_treatment
from cohortsmith.model.suggesting.words import is_site, mentions, words
from cohortsmith.tables.columns import Column, is_whole

_FEWEST_KNOWN = 0.5  # of a table's ids are in the subject table; the fit warns of the rest
_SUBJECT_TABLE = r"\b(adsl|dm|demog\w*|subjects?|patients?|participants?|baseline)\b"


@dataclass(frozen=True)
class Links:
    """`ids` has each table's id column. Those in `guessed` were found by their values alone."""

    main: str
    ids: dict[str, str]
    guessed: list[str]


def find_links(
    tables: Mapping[str, Draft], candidates: Sequence[str], settled: Mapping[str, Any]
) -> Links:
    """The subject table is one of `candidates`."""
    order = sorted(candidates, key=lambda name: _rank(name, tables, settled))
    main = order[0]
    subjects = [settled["subject"]] if settled.get("subject") else _possible_ids(tables[main])
    subjects = [name for name in subjects if name in tables[main].columns]
    if not subjects:
        message = f"No column of the table {main!r} is evidently the subject's id, by which tables "
        raise _unclear(["subject"], f"{message}are linked. Name one of its columns as `subject`.")
    found = []
    for subject in subjects:
        own = {name: _matching_id(tables[main], subject, draft) for name, draft in tables.items()}
        found.append(own | {main: (subject, True)})
        if all(each and each[1] for each in found[-1].values()):
            break
    best = max(found, key=lambda ids: sum(1 + each[1] for each in ids.values() if each))
    if apart := [name for name, each in best.items() if each is None]:
        message = (
            f"No column of {listing(apart)} holds the ids in {subjects[found.index(best)]!r} of "
            f"the table {main!r}. Leave out a table that is not about these subjects, or settle "
            "its `subject` under `tables`."
        )
        raise _unclear(["tables", apart[0]], message)
    ids = {name: each[0] for name, each in best.items() if each}
    return Links(main, ids, [name for name, each in best.items() if each and not each[1]])


def _unclear(loc: list[str], message: str) -> InvalidError:
    return InvalidError.at("link_unclear", ["body", "study", *loc], message)


def _rank(name: str, tables: Mapping[str, Draft], settled: Mapping[str, Any]) -> tuple[Any, ...]:
    """The likeliest subject table is least. Nothing here depends on the order of the files."""
    draft = tables[name]
    wanted = [*(settled.get("treatments") or []), *filter(None, [settled.get("visit")])]
    holds = all(each.removeprefix(f"{name}.") in draft.columns for each in wanted)
    # A row's own number is unique in any table, so the id must be one that others use.
    others = [each for each in tables.values() if each is not draft]
    shared = (id for id in _possible_ids(draft) if any(_matching_id(draft, id, t) for t in others))
    subject = next(shared, None)
    subjects, rows = draft.count_values(subject) if subject else 0, draft.rows.height
    by_subject = replace(draft, settled={"subject": subject})
    has_one_row = subjects >= 0.9 * rows  # a duplicated subject is for the fit's check to name
    return (
        name != settled.get("table"),
        not holds,
        not (settled.get("treatments") or assigns_treatment(by_subject)),
        not has_one_row,
        bool(draft.standard("PARAMCD", "CNSR")) if has_one_row else lists_occurrences(by_subject),
        -subjects,
        not re.search(_SUBJECT_TABLE, words(name)),
        -len(draft.columns),
        name,
    )


def _could_be_id(draft: Draft, column: Column) -> bool:
    values = draft.rows[column.name].drop_nulls()
    is_code = values.dtype == pl.String or (values.dtype.is_numeric() and is_whole(values))
    return is_code and len(values) > 0 and column.type != "date" and not is_site(column)


def _possible_ids(draft: Draft) -> list[str]:
    """Those named as ids, then those that look like them."""
    named = [c.name for c in named_as_subject(draft) if _could_be_id(draft, c)]
    unnamed = [
        column.name
        for column in draft.columns.values()
        if column.name not in named and _could_be_id(draft, column)
        if column.type == "identifier" or draft.count_values(column.name) == draft.rows.height
    ]
    return named + unnamed


def _matching_id(main: Draft, subject: str, draft: Draft) -> tuple[str, bool] | None:
    """The column of `draft` that holds the ids, and whether its name says so."""
    if given := draft.settled.get("subject"):
        return given, True
    ids = as_text(main.rows[subject].unique()).implode()
    named = [c for c in draft.columns.values() if c.name.casefold() == subject.casefold()]
    named += named_as_subject(draft)
    known = Counter[str]()
    for column in (*named, *draft.columns.values()):
        # Any small numbers are among the ids 1, 2, 3.
        is_quantity = column.dtype != "string" and mentions(column, "days?|dy|age|seq")
        if (column in named or not is_quantity) and _could_be_id(draft, column):
            values = as_text(draft.rows[column.name].unique()).drop_nulls()
            if (count := int(values.is_in(ids).sum())) >= _FEWEST_KNOWN * len(values):
                if column in named:
                    return column.name, True
                known[column.name] = count
    if not known:
        return None
    name, count = known.most_common(1)[0]
    is_text = draft.rows[name].dtype == pl.String
    return (name, False) if is_text or 2 * count >= main.count_values(subject) else None
