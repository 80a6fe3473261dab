"""Parts the remaining columns into covariates and others."""

from collections.abc import Sequence

import polars as pl

from cohortsmith.errors import listing
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.recodings import is_recoding
from cohortsmith.model.suggesting.timing import Timing, timing_of
from cohortsmith.model.suggesting.treatment import twins_of_treatments
from cohortsmith.model.suggesting.words import is_named, is_site
from cohortsmith.tables.columns import could_be_levels

_SUBJECTS_A_TERM = 5  # with fewer, a regression on the covariates mostly fits noise
_MOST_TERMS = 200  # pairs of covariates are compared, within one request
_BEFORE = (Timing.BASELINE, Timing.DEMOGRAPHIC, Timing.SITE, Timing.EARLY_DATE)


def suggest_types(draft: Draft) -> None:
    study = draft.study
    typed = {*study.get("types", {}), *study.get("levels", {})}
    typed |= {study.get(key) for key in ("subject", "visit", "cluster")}
    codes = [
        name
        for name, column in draft.columns.items()
        if column.type in ("integer", "identifier") and draft.rows[name].dtype.is_numeric()
        if is_site(column) or is_named(column, "race|ethnic(ity)?")
        if name not in typed and draft.count_values(name) > 2 and could_be_levels(draft.rows[name])
    ]
    if codes:
        detail = f"The numbers in {listing(codes)} are codes, so they are taken as categorical."
        draft.choose("types", dict.fromkeys(codes, "categorical"), codes, detail)


def suggest_covariates(draft: Draft, baselines: Sequence[pl.Series] = ()) -> None:
    """`baselines` has the first visit of each outcome that is no column of the rows."""
    twins = twins_of_treatments(draft)
    _leave(draft, twins, "they restate the treatment, and a rule computes them from it")
    if "covariates" in draft.settled:
        return
    timings = {name: timing for name, timing in timing_of(draft).items() if name not in twins}
    for name, column in draft.columns.items():
        is_code = name in draft.study.get("types", {})
        if column.problem or (column.type in ("identifier", "text") and not is_code):
            timings.pop(name, None)
    early = [name for timing in _BEFORE for name in timings if timings[name] is timing]
    copies = [name for name in early if _is_first_outcome(draft, name, baselines)]
    rows = draft.subject_rows()
    early = [name for name in early if name not in copies]
    kept = _sensible(draft, rows, early[: 2 * _MOST_TERMS])
    unknown = [name for name in timings if timings[name] is Timing.UNKNOWN]
    rest = [name for name in (*early, *unknown) if name not in kept]
    recoded = [
        name
        for name in rest[:_MOST_TERMS]
        if any(is_recoding(rows[name], rows[source]) for source in kept)
    ]
    surplus = [name for name in early if name not in (*kept, *recoded)]
    # Whatever `baseline` names must be a covariate too.
    required = draft.settled.get("baseline") or []
    draft.chosen["covariates"] = [name for name in draft.columns if name in (*kept, *required)]
    for timing in _BEFORE:
        if names := [name for name in kept if timings[name] is timing]:
            detail = f"{timing.value}, and so known before treatment: {listing(names, 30)}."
            draft.explain("covariates", names, detail)
    _leave(draft, copies, "they repeat the outcome's first visit")
    _leave(draft, recoded, "they only recode a covariate")
    _leave(draft, surplus, f"{rows.height:,} subjects support no more", needs_review=True)
    _leave(draft, [n for n in timings if timings[n] is Timing.LATER], Timing.LATER.value)
    _leave(
        draft,
        [name for name in unknown if name not in recoded],
        f"{Timing.UNKNOWN.value} (move any that was to `covariates`, or it is not adjusted for)",
        needs_review=True,
    )


def _leave(draft: Draft, names: list[str], cause: str, *, needs_review: bool = False) -> None:
    if names:
        detail = f"These are not covariates, since {cause}: {listing(names, 30)}."
        draft.explain("others", names, detail, needs_review=needs_review)


def _is_first_outcome(draft: Draft, name: str, baselines: Sequence[pl.Series]) -> bool:
    study, pairs = draft.study, [(draft.rows[name], y) for y in baselines]
    if study.get("visit") is not None:
        visits = draft.rows[study["visit"]]
        first = draft.rows.filter(visits == visits.min()) if visits.dtype.is_numeric() else None
        first = draft.subject_rows() if first is None else first
        pairs += [(first[name], first[y]) for y in study.get("outcomes", []) if y in first]
    numbers = ((own, y) for own, y in pairs if own.dtype.is_numeric() and y.dtype.is_numeric())
    return any((same := own == y).count() and same.all() for own, y in numbers)


def _sensible(draft: Draft, rows: pl.DataFrame, names: list[str]) -> list[str]:
    """Where sites are too many, their country may still serve."""
    for _ in range(2):
        recoded = _recodings(rows, names)
        kept, surplus = _affordable(draft, rows, [name for name in names if name not in recoded])
        if not surplus:
            break
        names = [name for name in names if name not in surplus]
    return kept


def _recodings(rows: pl.DataFrame, names: list[str]) -> list[str]:
    """Of twins, the one with labels stays. Otherwise the one with more values does."""
    finest = sorted(names, key=lambda name: (-rows[name].n_unique(), rows[name].dtype != pl.String))
    sources: list[str] = []
    for name in finest:
        if not any(is_recoding(rows[name], rows[source]) for source in sources):
            sources.append(name)
    return [name for name in names if name not in sources]


def _affordable(draft: Draft, rows: pl.DataFrame, names: list[str]) -> tuple[list[str], list[str]]:
    left, types = min(rows.height // _SUBJECTS_A_TERM, _MOST_TERMS), draft.study.get("types", {})
    kept, surplus = [], []
    for name in names:
        has_levels = types.get(name, draft.columns[name].type) == "categorical"
        terms = max(rows[name].n_unique() - 1, 1) if has_levels else 1
        if terms <= left:
            kept.append(name)
            left -= terms
        else:
            surplus.append(name)
    return kept, surplus
