"""Tells whether a column was known before treatment, or may have been affected by it."""

import re
from enum import Enum

import polars as pl

from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.words import is_named, is_site, mentions, words
from cohortsmith.tables.columns import Column


class Timing(Enum):
    """Each value is part of a reason. A small trial takes its covariates in this order."""

    BASELINE = "Named as baseline values, history or covariates"
    DEMOGRAPHIC = "Demographics, or what is usually recorded at entry"
    SITE = "Where subjects were enrolled"
    EARLY_DATE = "Dates up to the start of treatment"
    LATER = "treatment may affect them"
    UNKNOWN = "nothing says that they were known before treatment"


_BASELINE = "baseline|base|bl|bsl|screening|screen|pre(?! post)|pretreatment|at (entry|start)"
_BASELINE += "|(week|wk|month|day) 0"
_COMPARED = "from|since|post|after|non|to|vs|change|chg|pchg|delta|diff|shift|reduction|flag"
_HISTORY = "history|hx|prior|previous|prev|strat|strata|stratum|stratification|covariate|confounder"
_LATER = (
    "post|after|final|last|end|eot|eos|stop|exit|follow ?up|fu|change|chg|pchg|delta|diff|shift"
    "|reduction|improve(d|ment)|outcome|endpoint|response|responder|remission|recover(y|ed)"
    "|complian(ce|t)|adheren(ce|t)|complet(e|ed|ers?|ion)|discontinu(ed?|ation)|disposition"
    "|withdr[ae]wn?|withdrawal|drop(ped)? ?out|dose|doses|received|taken|exposure|actual|cumulative"
    "|adverse|s?aes?|teae|toxicity|side effects?|rescue|concomitant|death|dead|died|event|censor"
    "|relapse|progression|recurrence|discharged?|population|per protocol|duration of treatment"
    r"|(week|wk|w|month|day|visit) (?!0\b)\d+|\d+ (weeks?|wk|w|months?|mo|m|days?|d)"
)
_LATER_CDISC = re.compile(
    r"TRT(EDT|EDTM|DUR.?|\d*AN?)|(COMP\w*|SAF|EFF|FAS|PPROT|DISCON|DSRAE|TRTEM)FL|(DC|DTH|EO[ST])\w+"
    r"|AVGDD|CUMDOSE|RFX?P?EN\w+|A(VAL|VALC|DT|DY|ENDT|ENDY|STDT|STDY)|P?CHG|CNSR|ACTARM\w*"
)
_BASELINE_CDISC = re.compile(r"[A-Z0-9]{2,}BL(GR\d+N?)?|BASEC?|STRAT\w*")
_DEMOGRAPHIC = (
    r"(age|sex|gender|race|ethnic|ethnicity)(gr)? ?(n|cd|code|cat|group|grp|years|yrs|\d+ ?n?)?"
    r"|age (in years|at (entry|baseline|screening|enrol+ment|randomi[sz]ation|diagnosis))"
    r"|male|female|(years of )?educ(ation|lvl)?( level)?|marital( status)?"
    r"|smok(e|er|ing)( status)?|diabet(es|ic)|hypertension|comorbidit(y|ies)"
    r"|(height|weight|bmi)( (cm|m|in|kg|lbs?))?|(disease )?duration of \w+( \w+)?|disease duration"
    r"|diag ?time|diagnosis|(tumou?r |disease )?stage|histology|cell ?type|genotype"
    r"|karno(fsky)?|(ph )?ecog( ps)?|risk( score| group)?|mmsetot"
)
_START = r"trtsdt|randdt|rfstdtc|(date (of )?)?(randomi[sz](ed|ation)|first dose)( date| dt)?"
_EARLY_DATE = "birth|dob|brthdtc?|consent|rficdtc?|screening|screen|enrol+(ed|ment)|baseline"


def timing_of(draft: Draft) -> dict[str, Timing]:
    """For each column that has no role yet."""
    repeated = follow_ups(list(draft.columns.values()))
    starts = [c.name for c in draft.columns.values() if is_named(c, _START)]
    start = next((draft.rows[n] for n in starts if draft.rows[n].dtype.is_temporal()), None)
    found = {}
    for column in draft.free():
        timing = _of_date(draft, column, start) if column.type == "date" else _by_name(column)
        is_later = column.name in repeated or draft.changes(column.name)
        found[column.name] = Timing.LATER if is_later else timing
    return found


def _by_name(column: Column) -> Timing:
    # A history of events is no event.
    if is_named(column, r"(history|hx)( \w+)+|(prior|previous) \w+"):
        return Timing.BASELINE
    if mentions(column, "baseline"):
        return Timing.LATER if mentions(column, _COMPARED) else Timing.BASELINE
    if _is_later(column):
        return Timing.LATER
    if (
        _BASELINE_CDISC.fullmatch(column.name)
        or mentions(column, f"{_BASELINE}|{_HISTORY}")
        or is_named(
            column, r"z( \d+)?|(c|cov) \d+|start(?! (time|day|week)\b)( \w+)+|pre(wt|test|score)"
        )
    ):
        return Timing.BASELINE
    if is_named(column, _DEMOGRAPHIC):
        return Timing.DEMOGRAPHIC
    return Timing.SITE if is_site(column) else Timing.UNKNOWN


def _is_later(column: Column) -> bool:
    return bool(_LATER_CDISC.fullmatch(column.name)) or mentions(column, _LATER)


def _of_date(draft: Draft, column: Column, start: pl.Series | None) -> Timing:
    dates = draft.rows[column.name]
    if start is not None and dates.dtype.is_temporal():
        is_early = (dates.cast(pl.Date) <= start.cast(pl.Date)).drop_nulls()
        if len(is_early) and not is_early.all():
            return Timing.LATER
        # A date that few have, such as that of a withdrawal before dosing, may still be an outcome.
        if 2 * len(is_early) > start.count():
            return Timing.EARLY_DATE
    if _is_later(column):
        return Timing.LATER
    return Timing.EARLY_DATE if mentions(column, _EARLY_DATE) else Timing.UNKNOWN


def follow_ups(columns: list[Column]) -> set[str]:
    """The columns that measure again what another holds at baseline, as `sbp` does `sbp_bl`."""
    early = r"\b(baseline|base|bl|start|(week|wk|month|day) 0)\b|^pre"
    late = r"\b(final|end|eot|follow up|fu)\b|^post|\b(week|wk|w|month|m|day|d) \d+| \d+$"

    def stem(pattern: str, column: Column) -> str:
        return re.sub(pattern, "", words(column.name)).strip()

    baselines = {c.name: stem(early, c) for c in columns if re.search(early, words(c.name))}
    stems = set(baselines.values()) - {"", "age", "date", "time", "day"}
    return {c.name for c in columns if c.name not in baselines and stem(late, c) in stems}
