"""Suggests the treatment, and the groups that were given it together."""

import re

from cohortsmith.errors import InvalidError, listing
from cohortsmith.model.study.fields import MOST_ARMS
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.recodings import are_twins, determines
from cohortsmith.model.suggesting.rows import is_among, keep_rows
from cohortsmith.model.suggesting.words import is_named, is_site, words
from cohortsmith.tables.columns import Column, could_be_levels, sorted_levels

# Planned before actual, which is the intention to treat, and labels before their codes.
_CDISC = (
    *("TRT01P", "TRTP", "TRT01PN", "TRTPN", "ARM", "ARMCD"),
    *("TRT01A", "TRTA", "TRT01AN", "TRTAN", "ACTARM", "ACTARMCD"),
)
_ASSIGNED = "planned|assigned|allocated|randomi[sz]ed|randomi[sz]ation|rand|study|trial"
_NAME = (
    rf"(({_ASSIGNED}) ?)?"
    "(arm|trt|treat|treated|treatment|rx|tx|drug|intervention|allocation|regimen)"
    rf"( ?(arm|group|grp|code|cd|label|name|n|num|assignment|{_ASSIGNED}))?|({_ASSIGNED}) group"
)
_CONTROL = re.compile(r"\b(placebo|pbo|sham|usual care|standard (of )?care)\b")
_UNASSIGNED = re.compile("screen(ing)? failure|scrnfail|not (assigned|randomi[sz]ed)|notassgn")
_MOST_CANDIDATES = 30


def suggest_treatment(draft: Draft) -> None:
    if "treatments" in draft.settled:
        return
    usable = _usable(draft)
    found, why = _evident(draft, usable)
    if not found or not all(
        are_twins(draft.rows[found[0].name], draft.rows[c.name]) for c in found
    ):
        raise _unclear(found or [column for column in usable if _has_arms(draft, column)], found)
    name = min(found, key=lambda column: column.dtype != "string").name
    draft.choose("treatments", [name], [name], f"{name!r} {why}.")


def assigns_treatment(draft: Draft) -> bool:
    """Whether it evidently has a treatment, and each subject has just one."""
    return any(not draft.changes(column.name) for column in _evident(draft, _usable(draft))[0])


def _usable(draft: Draft) -> list[Column]:
    return [
        column
        for column in draft.free()
        if column.type not in ("date", "identifier", "text") and not column.problem
        if draft.count_values(column.name) > 1
    ]


def _evident(draft: Draft, usable: list[Column]) -> tuple[list[Column], str]:
    standard = [column for column in draft.standard(*_CDISC) if column in usable]
    # In lower case, `arm` is a plain word, and has no precedence over other such words.
    if standard := [column for column in standard if column.name != "arm"]:
        kind = "planned" if _CDISC.index(standard[0].name.upper()) < 6 else "actual"
        return standard[:1], f"is CDISC's name for the {kind} treatment"
    named = [column for column in usable if is_named(column, _NAME)]
    controlled = [c for c in usable if c not in named and _has_control(draft, c)]
    if named:
        return named + controlled, "is named as the treatment"
    if controlled:
        return controlled, "has a placebo or another control among its values"
    if doses := [column for column in usable if is_named(column, "dose( (group|level|mg))?")]:
        return doses, "is named as a dose, and no column as an arm"
    # Beside x1 or x2, x would be one more predictor.
    names = {words(name) for name in draft.columns}
    if "y" in names and not any(re.fullmatch(r"x \d+", name) for name in names):
        return [c for c in usable if words(c.name) == "x"], "is the usual symbol for a treatment"
    return [], ""


def _has_arms(draft: Draft, column: Column) -> bool:
    return draft.count_values(column.name) <= MOST_ARMS


def _has_control(draft: Draft, column: Column) -> bool:
    if column.dtype != "string" or not _has_arms(draft, column):
        return False
    levels = [words(str(level)) for level in sorted_levels(draft.rows[column.name])]
    # Beside `case`, a control is one who lacks the outcome.
    is_arm = "control" in levels and not {"case", "cases", "patient"} & set(levels)
    return is_arm or any(map(_CONTROL.search, levels))


def _unclear(candidates: list[Column], evident: list[Column]) -> InvalidError:
    names = [column.name for column in candidates]
    cause = "Several columns look like" if evident else "No column is evidently"
    detail = f"{cause} the treatment. Name it in `treatments`."
    if names:
        detail += f" The candidates are {listing(names, _MOST_CANDIDATES)}."
    return InvalidError.at("treatment_unclear", ["body", "study", "treatments"], detail)


def keep_randomised(draft: Draft) -> None:
    """A subject table may list those who were only screened, whom no other table follows."""
    name = draft.study["treatments"][0]
    levels = [level for level in sorted_levels(draft.rows[name]) if isinstance(level, str)]
    out = [level for level in levels if _UNASSIGNED.fullmatch(words(level))]
    if out and len(levels) - len(out) > 1:
        detail = f"Subjects whose {name!r} is {listing(out)} had no treatment, and are left out."
        keep_rows(draft, f"not {is_among(name, out)}", [name], detail, needs_review=True)


def twins_of_treatments(draft: Draft) -> list[str]:
    treatments = [draft.rows[name] for name in draft.study["treatments"]]
    return [
        column.name
        for column in draft.free()
        if any(are_twins(treatment, draft.rows[column.name]) for treatment in treatments)
    ]


def suggest_cluster(draft: Draft) -> None:
    if "cluster" in draft.settled:
        return
    treatment = draft.rows[draft.study["treatments"][0]]
    for name in (column.name for column in draft.free() if is_site(column)):
        groups, subjects = draft.rows[name], draft.subject_rows().height
        is_shared = treatment.n_unique() < groups.n_unique() <= subjects / 2
        if is_shared and could_be_levels(treatment) and determines(groups, treatment):
            detail = (
                f"Everyone in one {name!r} has the same treatment, so these groups seem to have "
                "been assigned as wholes."
            )
            draft.choose("cluster", name, [name], detail)
            return
