"""Suggests a whole study, and withdraws each choice that a fit would refuse."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cohortsmith.errors import Fault, Faults, InvalidError, suggestion
from cohortsmith.model.study.preparation import MOST_FEATURES
from cohortsmith.model.suggesting.covariates import suggest_covariates, suggest_types
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.endpoints import suggest_endpoints
from cohortsmith.model.suggesting.kinds import suggest_kind
from cohortsmith.model.suggesting.rows import (
    apply_settled_where,
    keep_analysis_rows,
    keep_one_parameter,
    suggest_subject,
    suggest_treatment_start,
)
from cohortsmith.model.suggesting.tables import Offered, Trial, arrange_tables
from cohortsmith.model.suggesting.treatment import (
    keep_randomised,
    suggest_cluster,
    suggest_treatment,
)
from cohortsmith.model.suggesting.trial_endpoints import suggest_trial_endpoint
from cohortsmith.model.trial.preparation import prepare_trial
from cohortsmith.settings import Settings
from cohortsmith.spec.study import Study, Training
from cohortsmith.spec.suggestions import Suggestion

# A study means the same trial without these. Without its rows or its treatment, it would not.
_OPTIONAL = ("covariates", "outcomes", "event", "cluster", "treatment_starts")
# These are columns of the fit's own dataset. Other fields may name parameters and linked tables.
_KEYS = ("treatments", "subject", "visit", "stacked")


def suggest_study(
    settled: Mapping[str, Any], uploads: Sequence[Offered], settings: Settings
) -> Suggestion:
    """A study that `prepare_trial` accepts, and why. Raises where it cannot tell."""
    trial = arrange_tables(settled, uploads)
    draft = trial.main
    _check_names(draft, _KEYS)
    apply_settled_where(draft)
    if not _may_be_stacked(draft):
        keep_one_parameter(draft)
    keep_analysis_rows(draft)
    suggest_subject(draft)
    suggest_treatment(draft)
    suggest_kind(draft)
    if trial.linked or draft.study.get("stacked"):
        keep_randomised(draft)
        baselines = suggest_trial_endpoint(draft, trial.tables)
        trial.join_subject_tables()
    else:
        _check_names(draft, draft.settled)
        suggest_treatment_start(draft)
        suggest_endpoints(draft)
        baselines = []
    suggest_cluster(draft)
    suggest_types(draft)
    suggest_covariates(draft, baselines)
    trial.finish(settled)
    if "others" not in settled:
        detail = "Every other column comes back too, with no causal role."
        draft.choose("others", "all", [], detail)
    study = _accepted(trial, uploads, settings)
    if not study.outcomes and study.event is None:
        detail = (
            "No outcome is named, since none is evident. Cohorts hold every column; for margins "
            "and effects, settle `outcomes` or `event`."
        )
        draft.explain("outcomes", [], detail, needs_review=True)
    order = list(Study.model_fields)
    return Suggestion(
        dataset=trial.dataset,
        study={key: draft.study[key] for key in order if key in draft.study},
        reasons=sorted(draft.reasons, key=lambda reason: order.index(reason.field)),
    )


def _may_be_stacked(draft: Draft) -> bool:
    """Not if the caller names the value's own column, which a parameter's name would replace."""
    if "stacked" in draft.settled:
        return draft.settled["stacked"] is not None
    own = {column.name for column in draft.standard("AVAL", "CHG", "PCHG", "BASE", "CNSR")}
    if own & draft.named() and draft.standard("PARAMCD"):
        draft.settled["stacked"] = None
    return "stacked" not in draft.settled


def _accepted(trial: Trial, uploads: Sequence[Offered], settings: Settings) -> Study:
    draft, by_id = trial.main, {upload.id: upload for upload in uploads}
    while True:
        _forget_unused_types(draft)
        study = Study.model_validate(draft.study)
        try:
            main = by_id[trial.dataset]
            prepare_trial(study, Training(), main, by_id.__getitem__, settings, finds_rules=False)
        except InvalidError as error:
            if not any(_withdraw(draft, study, fault) for fault in error.errors):
                raise
        else:
            return study


def _check_names(draft: Draft, keys: Iterable[str]) -> None:
    faults = Faults("invalid_study")
    for key in (key for key in keys if key in draft.settled):
        named = Draft({}, draft.rows, {key: draft.settled[key]}).named()
        for name in sorted(named - draft.columns.keys()):
            message = f"The dataset has no column {name!r}. {suggestion(name, draft.columns)}"
            faults.add(["body", "study", key], message)
    faults.raise_any()


def _forget_unused_types(draft: Draft) -> None:
    if "types" in draft.chosen and draft.study["others"] != "all":
        named = draft.named()
        draft.chosen["types"] = {n: t for n, t in draft.chosen["types"].items() if n in named}


def _withdraw(draft: Draft, study: Study, fault: Fault) -> bool:
    """Whether the fault lay in a choice that could be taken back."""
    key, *place = fault.loc[2:] or [""]
    if key not in draft.chosen or key in draft.settled:
        return False
    if key == "others":
        return not place and _narrow_others(draft, fault)
    if key not in _OPTIONAL or not draft.chosen[key]:
        return False
    if isinstance(chosen := draft.chosen[key], list):
        names = [getattr(study, key)[place[0]] if place else chosen[-1]]
        draft.chosen[key] = [name for name in chosen if name not in names]
    else:
        names = [name for r in draft.reasons if r.field == key for name in r.columns]
        del draft.chosen[key]
    for reason in (reason for reason in draft.reasons if reason.field == key):
        reason.columns = [name for name in reason.columns if name not in names]
    draft.reasons = [reason for reason in draft.reasons if reason.field != key or reason.columns]
    detail = f"Left out of `{key}`, where a fit would refuse it. {fault.msg}"
    draft.explain("others", names, detail)
    return True


def _narrow_others(draft: Draft, fault: Fault) -> bool:
    if draft.chosen["others"] != "all":
        return False
    named, left, kept = draft.named(), MOST_FEATURES, []
    for name, column in draft.columns.items():
        is_quantity = column.type in ("continuous", "date") and draft.count_values(name) > 2
        width = 1 if is_quantity else len(column.levels or [0, 1])
        if name not in named and width <= left:
            kept.append(name)
            left -= width
    draft.reasons = [r for r in draft.reasons if r.field != "others" or r.columns]
    draft.chosen["others"] = kept
    detail = f"Only the first {len(kept):,} of the other columns come back. {fault.msg}"
    draft.explain("others", [], detail, needs_review=True)
    return True
