"""Checks a study against its dataset, and settles everything that the study leaves open."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cohortsmith.errors import Faults, Notice, listing
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.others.fields import resolve_other
from cohortsmith.model.rules.columns import facts_of
from cohortsmith.model.rules.stored import RuleSet
from cohortsmith.model.rules.study import (
    misplaced_covariates,
    misplaced_others,
    real_rows,
    study_rules,
)
from cohortsmith.model.study.attributes import with_attributes
from cohortsmith.model.study.clusters import check_clusters, cluster_warnings, suspected_clusters
from cohortsmith.model.study.crossover import crossover_warnings, find_crossovers
from cohortsmith.model.study.entry import entry_warnings
from cohortsmith.model.study.fields import ColumnOptions, has_reference, resolve_field
from cohortsmith.model.study.flags import flag_warning
from cohortsmith.model.study.panel import Panel
from cohortsmith.model.study.period_starts import with_period_starts
from cohortsmith.model.study.pre_treatment import FEWEST_AT_A_VISIT
from cohortsmith.model.study.roles import assign_roles
from cohortsmith.model.study.selection import (
    FEWEST_SUBJECTS,
    Joined,
    Loader,
    Selection,
    select_rows,
)
from cohortsmith.model.study.treatment_start import resolved_start, with_treatment_start
from cohortsmith.model.study.warnings import event_warnings, modifier_warnings, outcome_warnings
from cohortsmith.settings import Settings
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import Column

MOST_FEATURES = 1000  # stored weights grow as its square


@dataclass(frozen=True)
class PreparedStudy:
    """A study with every default filled in, and the rows that it uses."""

    study: Study
    layout: CohortLayout
    panel: Panel
    dropped: int
    warnings: list[Notice]


def prepare_study(
    study: Study,
    training: Training,
    columns: Sequence[Column],
    load: Loader,
    settings: Settings,
    stored: CohortLayout | None = None,
    *,
    finds_rules: bool = True,
    joined: Joined | None = None,
) -> PreparedStudy:
    """`load` reads the named columns. Raises with every fault that can be found.

    For a version's own rows, give its `stored` layout: nothing is then assumed anew.
    A mere check of the study has no need to find rules.
    """
    prepared = _prepare(study, training, columns, load, settings, stored, joined)
    layout, warnings, known = prepared.layout, prepared.warnings, {c.name: c for c in columns}
    if stored is not None:
        layout.rules = RuleSet(facts=facts_of(layout, real_rows(layout, prepared.panel), known))
        return prepared
    options = study.rules.model_copy(update={"find": study.rules.find and finds_rules})
    layout.rules = study_rules(options, layout, prepared.panel, known, warnings)
    if misplaced := misplaced_covariates(layout):
        study = _as_others(study, misplaced)
    elif misplaced := misplaced_others(layout):
        study = _as_covariates(study, misplaced)
    else:
        return prepared
    again = prepare_study(study, training, columns, load, settings, joined=joined)
    return replace(again, warnings=[*misplaced.values(), *again.warnings])


def _as_covariates(study: Study, names: Collection[str]) -> Study:
    update = {
        "covariates": [*study.covariates, *names],
        "baseline": None if study.baseline is None else [*study.baseline, *names],
        "others": study.others
        if study.others == "all"
        else [n for n in study.others if n not in names],
    }
    return study.model_copy(update=update)


def _as_others(study: Study, names: Collection[str]) -> Study:
    update = {
        "covariates": [name for name in study.covariates if name not in names],
        "baseline": study.baseline and [name for name in study.baseline if name not in names],
        "others": study.others if study.others == "all" else [*study.others, *names],
    }
    return study.model_copy(update=update)


def _prepare(
    study: Study,
    training: Training,
    columns: Sequence[Column],
    load: Loader,
    settings: Settings,
    stored: CohortLayout | None,
    joined: Joined | None,
) -> PreparedStudy:
    faults, warnings = Faults("invalid_study"), list[Notice]()
    known = {column.name: column for column in columns}
    roles = assign_roles(study, known, faults)
    selection = select_rows(
        study,
        known,
        roles,
        load,
        settings.max_visits,
        faults,
        warnings,
        keeps_untreated=stored is None or bool(stored.untreated),
        joined=joined,
    )
    panel, fields = selection.panel, []
    for name in panel.frame.columns:
        role, loc = roles[name]
        if role in ("visit", "status", "time", "entry"):
            fields += [field for field in selection.fields if field.name == name]
            continue
        options = ColumnOptions.of(study, name, settings.max_levels)
        if role == "other":
            with faults.at("body", "study", *loc):
                field, series = resolve_other(known[name], panel, options, warnings)
                fields.append(field)
                panel = replace(panel, frame=panel.frame.with_columns(series))
            continue
        by_visit = name in selection.varying or role == "outcome"
        role = "covariate" if by_visit and role == "modifier" else role
        series = panel.frame[name] if by_visit else panel.frame[name].filter(panel.is_first)
        with faults.at("body", "study", *loc):
            fields.append(resolve_field(known[name], series, role, options, warnings))
    faults.raise_any()
    for field in fields:
        if field.name in selection.flags:
            field.blank = selection.flags[field.name]
            warnings.append(flag_warning(field.name))
    fields = [with_attributes(field, known[field.name]) for field in fields]
    layout = _lay_out_rows(study, fields, selection, warnings)
    event, is_apart = study.event, bool(joined and joined.event_is_apart)
    if event and event.ends_visits is not None and not is_apart:
        message = (
            "`ends_visits` is for an event with a `time`, in another table than the visits. Leave "
            "it out, or name the event's dataset among `tables`."
        )
        faults.add(["body", "study", "event", "ends_visits"], message)
    if event and is_apart:
        # Its scale says nothing of when treatment starts.
        timeless = with_treatment_start(
            study, layout.changed(event=None), panel, stored, faults, warnings
        )
        ends_visits = stored.event.ends_visits if stored and stored.event else event.ends_visits
        layout = with_period_starts(
            timeless.changed(event=layout.event), panel, ends_visits, warnings
        )
        if not layout.period_starts[-1] and {*layout.repeated} & {*study.treatments}:
            message = (
                "A treatment that changes between visits needs the event on the visits' own "
                "scale, to tell which came first. Put the event's columns in the table of visits."
            )
            faults.add(["body", "study", "event"], message)
    elif study.visit is not None:
        layout = with_treatment_start(study, layout, panel, stored, faults, warnings)
    check_whole(layout, training, faults)
    _check_arms_have_outcomes(layout, panel, faults)
    check_clusters(layout, panel, faults)
    faults.raise_any()
    layout.crossovers = find_crossovers(layout, panel)
    warnings += [
        *outcome_warnings(layout, panel),
        *event_warnings(layout, panel),
        *entry_warnings(layout, panel),
        *modifier_warnings(layout, panel),
        *cluster_warnings(layout, panel),
        *suspected_clusters(layout, panel, *(joined.source if joined else (columns, load))),
        *crossover_warnings(layout),
    ]
    return PreparedStudy(resolved_study(study, layout), layout, panel, selection.dropped, warnings)


def lay_out(
    study: Study, fields: list[CohortField], varying: Collection[str], **rest: Any
) -> CohortLayout:
    """A private g joins an ordinary fit by position, so both are laid out here."""
    baseline = study.baseline
    if baseline is None:
        fixed = [name for name in study.covariates if name not in varying]
        baseline = [] if study.early_treatments and study.visit is None else fixed
    modelled = {field.name for field in fields if field.role == "covariate"}
    others = [name for name in _with_modifiers(study.covariates, study) if name in modelled]
    later = [z for z in others if z in varying or (study.early_treatments and z not in baseline)]
    modifiers = [name for name in _with_modifiers([], study) if name not in varying]
    first = [*modifiers, *(name for name in others if name not in later)]
    return CohortLayout(
        fields=fields,
        covariates=first,
        visit_covariates=later,
        treatments=study.treatments,
        outcomes=study.outcomes,
        baseline=[name for name in _with_modifiers(baseline, study) if name not in varying],
        early=study.early_treatments,
        repeated=[name for name in (*later, *study.treatments) if name in varying],
        visit=study.visit,
        **rest,
    )


def _lay_out_rows(
    study: Study, fields: list[CohortField], selection: Selection, warnings: list[Notice]
) -> CohortLayout:
    by_name, panel = {field.name: field for field in fields}, selection.panel
    arms = [by_name[name] for name in study.treatments if by_name[name].levels]
    codes = [np.nan_to_num(field.encode(panel.frame[field.name])) for field in arms]
    if len(arms) < len(study.treatments):
        # A dose-response curve may leave the range that a narrow integer holds.
        for field in map(by_name.__getitem__, study.outcomes):
            if field.levels is None and "int" in field.dtype:
                field.dtype = "int64"
    for field in fields:
        if field.role in ("visit", "time") and not all(map(field.holds, panel.schedule.tolist())):
            field.dtype = "float64"
    return lay_out(
        study,
        fields,
        selection.varying,
        arms=np.unique(np.stack(codes, 1), axis=0).tolist() if arms else None,
        never_given=_never_given([by_name[name] for name in study.treatments], panel),
        schedule=panel.schedule.tolist(),
        measured=[_measured(panel, name, warnings) for name in study.outcomes],
        event=selection.event,
        untreated=selection.untreated,
    )


def _never_given(treatments: list[CohortField], panel: Panel) -> list[tuple[int, int, float]]:
    """Visits that few attend do not count: they lack arms by chance."""
    attended = np.flatnonzero(np.bincount(panel.visits) >= FEWEST_SUBJECTS).tolist()
    found = []
    for index, field in enumerate(treatments):
        given = np.nan_to_num(field.encode(panel.frame[field.name]))  # a blank is the reference
        for code in field.codes or []:
            had = set(panel.visits[given == code].tolist())
            found += [(visit, index, code) for visit in attended if visit not in had]
    return found


def _measured(panel: Panel, name: str, warnings: list[Notice]) -> list[bool]:
    present = panel.frame[name].is_not_null().to_numpy()
    counts = np.bincount(panel.visits[present], minlength=len(panel.schedule))
    enough = counts >= min(FEWEST_AT_A_VISIT, counts.max())
    if (rare := panel.schedule[(counts > 0) & ~enough]).size:
        detail = (
            f"Fewer than {FEWEST_AT_A_VISIT} subjects have {name!r} at visit(s) "
            f"{listing(rare.tolist())}, so it is left out there."
        )
        warnings.append(Notice(code="outcome_rarely_measured", detail=detail))
    return [bool(each) for each in enough]


def _with_modifiers(names: list[str], study: Study) -> list[str]:
    """A modifier is a baseline covariate, whether or not the study lists it as one."""
    modifiers = (name for name in study.modifiers if name not in study.outcomes)
    return list(dict.fromkeys([*names, *modifiers]))


def check_whole(layout: CohortLayout, training: Training, faults: Faults) -> None:
    width = sum(
        len(field.levels or [0])
        for field in layout.of([*layout.covariates, *layout.visit_covariates, *layout.treatments])
    )
    if width > MOST_FEATURES:
        faults.add(
            ["body", "study", "covariates"],
            f"The covariates and their levels number {width:,}; the limit is {MOST_FEATURES:,}. "
            "Name fewer.",
        )
    if (width := sum(len(f.levels or [0]) for f in layout.with_role("other"))) > MOST_FEATURES:
        message = (
            f"The other columns and their levels number {width:,}; the limit is {MOST_FEATURES:,}."
        )
        faults.add(["body", "study", "others"], f"{message} Name fewer.")
    if training.margin_form == "pre_anm":
        loc = ["body", "training", "margin_form"]
        if layout.event:
            faults.add(loc, "`pre_anm` is for outcomes without an `event`. Use `flexible`.")
        if all(field.levels for field in layout.with_role("treatment")):
            faults.add(
                loc, "`pre_anm` needs a continuous treatment. Use `flexible`, or set `types`."
            )
        if discrete := [field.name for field in layout.with_role("outcome") if field.levels]:
            faults.add(
                loc,
                f"`pre_anm` needs continuous outcomes, which {listing(discrete)} is not. Use "
                "`flexible`.",
            )


def _check_arms_have_outcomes(layout: CohortLayout, panel: Panel, faults: Faults) -> None:
    frame = panel.carried(layout.treatments).filter(panel.visits >= layout.pre_treatment.visits)
    for position, name in enumerate(layout.outcomes):
        seen = frame[layout.treatments].filter(frame[name].is_not_null())
        for field in layout.with_role("treatment"):
            if field.levels and (counts := field.count_levels(seen[field.name])).min() < 2:
                arm = field.levels[int(counts.argmin())]
                faults.add(
                    ["body", "study", "outcomes", position],
                    f"Arm {arm!r} of {field.name!r} has {counts.min()} value(s) of {name!r}; it "
                    "needs 2. Leave the arm out with `where`.",
                )


def resolved_study(study: Study, layout: CohortLayout) -> Study:
    referenced = filter(has_reference, layout.fields)
    if event := study.event:
        value, *competing = (layout.by_name[event.status].levels or [])[: 1 + len(event.competing)]
        ends_visits = layout.event.ends_visits if layout.event and layout.event.starts else None
        update = {"value": value, "competing": competing, "ends_visits": ends_visits}
        event = event.model_copy(update=update)
    return study.model_copy(
        update={
            "event": event,
            "treatment_starts": resolved_start(study, layout),
            "covariates": _with_modifiers(study.covariates, study),
            "baseline": layout.baseline,
            "reference": {field.name: field.levels[0] for field in referenced if field.levels},
            "visits": layout.schedule
            if layout.visit and not layout.by_name[layout.visit].levels
            else study.visits,
            "types": {field.name: field.type for field in layout.fields},
            "levels": study.levels
            | {
                f.name: f.levels
                for f in layout.fields
                if f.type == "ordinal" and f.role != "treatment"
            },
        }
    )
