"""Checks a private study, and lays it out from the request and the columns' names alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cohortsmith.errors import Faults, RefusalError, suggestion
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.private.fields import Declared, declare, lacking
from cohortsmith.model.private.timing import (
    Periods,
    declare_periods,
    declare_status,
    declare_visit,
    indicator_periods,
    visit_labels,
)
from cohortsmith.model.rules.stored import Facts
from cohortsmith.model.rules.study import declared_rules
from cohortsmith.model.study.attributes import with_public_attributes
from cohortsmith.model.study.fields import ColumnOptions
from cohortsmith.model.study.preparation import check_whole, lay_out, resolved_study
from cohortsmith.model.study.roles import Roles, assign_roles
from cohortsmith.model.study.treatment_start import position_of
from cohortsmith.settings import Settings
from cohortsmith.spec.expression import reads_time
from cohortsmith.spec.privacy import Domain, PrivacyRequest
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import Column
from cohortsmith.tables.evaluation import Compiled, compile_condition
from cohortsmith.tables.written import Reading

_DOMAIN = ("body", "privacy", "domain")


@dataclass(frozen=True)
class Declaration:
    """`columns` also has those that only the `condition` reads.

    Unless it `reads_outcomes`, it is for g alone.
    """

    study: Study
    privacy: PrivacyRequest
    layout: CohortLayout
    columns: dict[str, Declared]
    condition: Compiled | None
    periods: Periods | None
    reads_outcomes: bool
    reading: Reading

    @property
    def columns_read(self) -> list[str]:
        return list(dict.fromkeys(filter(None, [*self.columns, self.reading.first_column])))


def declare_study(
    study: Study,
    training: Training,
    privacy: PrivacyRequest,
    columns: Sequence[Column],
    settings: Settings,
    *,
    reads_outcomes: bool = True,
    reading: Reading | None = None,
) -> Declaration:
    """Raises with all that is lacking."""
    faults, known, domain = Faults("invalid_study"), {c.name: c for c in columns}, privacy.domain
    roles, labels = assign_roles(study, known, faults), visit_labels(study, domain)
    if training.margin_form == "pre_anm":
        message = "A private fit learns too little of the link for `pre_anm`. Use `flexible`."
        faults.add(["body", "training", "margin_form"], message)
    if (study.visit or (study.event and study.event.time)) and not (study.visits or labels):
        faults.add(
            ["body", "study", "visits"],
            "A private study with visits or an event time needs its schedule in `visits`: one "
            "read from the rows would not be private.",
        )
    if study.others:
        message = (
            "A private fit takes no `others`. Name them among the `covariates` or `outcomes`, each "
            "with its domain."
        )
        faults.add(["body", "study", "others"], message)
        faults.raise_any()
    if study.cluster is not None and reads_outcomes:
        message = (
            "A private fit takes no `cluster`: it protects subjects, not groups, and its "
            "intervals take subjects to be independent. Leave it out."
        )
        faults.add(["body", "study", "cluster"], message)
    if study.event and study.event.entry is not None:
        message = (
            "A private fit takes everyone as at risk from 0, so it cannot allow for `entry`, and "
            "ignoring it would understate risks. Keep those who enter at 0 with `where` and leave "
            "`entry` out, or fit without `privacy`."
        )
        faults.add(["body", "study", "event", "entry"], message)
        faults.raise_any()
    with faults.gathering():
        declared = _declare_columns(study, roles, domain, known, settings, reads_outcomes)
    faults.raise_any()

    schedule, event, periods = [0.0], None, None
    if study.visit:
        with faults.at("body", "study", "visits"):
            declared[study.visit], schedule = declare_visit(study, labels, settings.max_visits)
    if study.event:
        status, time = study.event.status, study.event.time
        periods = indicator_periods(len(schedule))
        with faults.at(*_DOMAIN, status):
            declared[status], event = declare_status(study.event, domain[status])
        if time:
            with faults.at(*_DOMAIN, time):
                declared[time], periods = declare_periods(
                    declared[time], study, settings.max_visits
                )
    faults.raise_any()
    if study.visit:
        _refuse_pre_treatment(study, declared[study.visit].field, schedule, faults)
    condition = None
    if study.where is not None:
        with faults.at("body", "study", "where"):
            condition = _condition(study, known, declared)
    fields = [with_public_attributes(declared[c].field, known[c]) for c in known if c in roles]
    modelled = [field.name for field in fields if field.role in ("covariate", "treatment")]
    varying = {name for name in modelled if len(schedule) > 1 and domain[name].varies}
    varying -= set(study.baseline or [])
    measured = [[True] * len(schedule) for _ in study.outcomes]
    layout = lay_out(study, fields, varying, schedule=schedule, measured=measured, event=event)
    check_whole(layout, Training(), faults)
    faults.raise_any()
    facts = {
        name: Facts(
            decimals=each.grid.decimals if each.grid.stride else None, nullable=each.nullable
        )
        for name, each in declared.items()
    }
    layout.rules = declared_rules(study.rules, layout, facts)
    used = {*roles, *(condition.columns if condition else ())}
    kept = {name: each for name, each in declared.items() if name in used}
    resolved = resolved_study(study, layout)
    return Declaration(
        resolved, privacy, layout, kept, condition, periods, reads_outcomes, reading or Reading()
    )


def _refuse_pre_treatment(
    study: Study, visit: CohortField, schedule: list[float], faults: Faults
) -> None:
    cure = "Put each baseline value in a column of its own, and leave its visit out of `visits`."
    with faults.at("body", "study", "treatment_starts"):
        starts = study.treatment_starts
        if starts is not None and position_of(starts, visit, np.array(schedule)):
            raise RefusalError(f"A private fit cannot have visits before treatment starts. {cure}")
    for name in set(study.modifiers) & set(study.outcomes):
        message = f"In a private fit the outcome {name!r} cannot be a modifier too. {cure}"
        faults.add(["body", "study", "modifiers"], message)
    faults.raise_any()


def _declare_columns(
    study: Study,
    roles: Roles,
    domain: dict[str, Domain],
    known: dict[str, Column],
    settings: Settings,
    reads_outcomes: bool,
) -> dict[str, Declared]:
    """All but the visit and the status."""
    faults, declared = Faults("invalid_domain"), {}
    for name in dict.fromkeys([*roles, *domain]):
        role, own = roles[name][0] if name in roles else "covariate", domain.get(name)
        if name not in known:
            message = f"The dataset has no column {name!r}. {suggestion(name, known)}"
            faults.add([*_DOMAIN, name], message)
        elif role in ("subject", "cluster"):
            declared[name] = Declared(
                CohortField(name=name, role=role, type="identifier", dtype="int64")
            )
        elif role == "outcome" and own is None and not reads_outcomes:
            declared[name] = Declared(
                CohortField(name=name, role=role, type="continuous", dtype="float64")
            )
        elif role != "visit" and (needed := lacking(own)):
            faults.add([*_DOMAIN, name], f"The domain of {name!r} lacks {needed}.")
        elif own and role not in ("visit", "status"):
            options = ColumnOptions.of(study, name, settings.max_levels)
            with faults.at(*_DOMAIN, name):
                each = declare(name, role, own, options)
                # A subject without a treatment is left out, so no sample lacks one.
                declared[name] = replace(each, nullable=each.nullable and role != "treatment")
    faults.raise_any()
    return declared


def _condition(study: Study, known: dict[str, Column], declared: dict[str, Declared]) -> Compiled:
    assert study.where is not None
    if reads_time(study.where, known):
        raise RefusalError("`where` sees one row at a time, without `lag` or `time`.")
    operands = {
        name: each.field.operand
        for name, each in declared.items()
        if each.field.role not in ("subject", "cluster")
    }
    return compile_condition(study.where, operands, "a column with a domain in `privacy`")
