"""Checks the names in a study, and gives each named column its role."""

from cohortsmith.errors import Faults, suggestion
from cohortsmith.model.field import Role
from cohortsmith.spec.study import Study
from cohortsmith.tables.columns import Column

# Each named column's role, and where in the study it was named.
Roles = dict[str, tuple[Role, list[str | int]]]


def assign_roles(study: Study, known: dict[str, Column], faults: Faults) -> Roles:
    lists: list[tuple[str, Role, list[str]]] = [
        ("treatments", "treatment", study.treatments),
        ("outcomes", "outcome", study.outcomes),
        ("modifiers", "modifier", study.modifiers),
        ("covariates", "covariate", study.covariates),
    ]
    singles: list[tuple[list[str | int], Role, str | None]] = [
        (["subject"], "subject", study.subject),
        (["visit"], "visit", study.visit),
        (["event", "status"], "status", study.event.status if study.event else None),
        (["event", "time"], "time", study.event.time if study.event else None),
        (["event", "entry"], "entry", entry_column(study)),
        (["cluster"], "cluster", study.cluster),
    ]
    listed: list[tuple[list[str | int], Role, str | None]] = [
        ([key, k], role, name) for key, role, names in lists for k, name in enumerate(names)
    ]
    singles += [(["others", k], "other", name) for k, name in enumerate(_listed_others(study))]
    roles: Roles = {}
    for loc, role, name in [*listed, *singles]:
        if name is None:
            continue
        if name not in known:
            message = f"The dataset has no column {name!r}. {suggestion(name, known)}"
            faults.add(["body", "study", *loc], message)
        elif name not in roles:
            roles[name] = role, loc
        elif study.visit and (roles[name][0], role) == ("outcome", "modifier"):
            pass  # its value before treatment is the modifier
        elif (roles[name][0], role) != ("modifier", "covariate"):
            message = f"{name!r} is already named in `{roles[name][1][0]}`. Name it once."
            if role == "cluster":
                message += " A cluster is not modelled: intervals allow for it."
            faults.add(["body", "study", *loc], message)
    if study.others == "all":
        roles |= {name: ("other", ["others"]) for name in known if name not in roles}
    named = {*roles, *(name for _, _, name in [*listed, *singles] if name is not None)}
    for position, name in enumerate(study.rules.ignore):
        if name not in known:
            message = f"The dataset has no column {name!r}. {suggestion(name, known)}"
            faults.add(["body", "study", "rules", "ignore", position], message)
    for key in ("reference", "types", "levels"):
        for name in getattr(study, key).keys() - named:
            faults.add(
                ["body", "study", key, name],
                f"`{key}` names {name!r}, which has no role in the study. "
                f"{suggestion(name, named)}",
            )
    _check_subsets(study, faults)
    return roles


def _listed_others(study: Study) -> list[str]:
    return [] if study.others == "all" else study.others


def entry_column(study: Study) -> str | None:
    """In start-stop rows `entry` may be the `visit`, which is then no further column."""
    return study.event.entry if study.event and study.event.entry != study.visit else None


def _check_subsets(study: Study, faults: Faults) -> None:
    def fault(key: str, message: str) -> None:
        faults.add(["body", "study", key], message)

    for name in set(study.baseline or []) - {*study.covariates, *study.modifiers}:
        fault("baseline", f"{name!r} is in `baseline`, so add it to `covariates`.")
    for name in set(study.early_treatments) - set(study.treatments):
        fault("early_treatments", f"{name!r} is in `early_treatments`, so add it to `treatments`.")
    if not study.outcomes and study.event is None and not study.others:
        fault("outcomes", "Name at least one of `outcomes`, or an `event`, or `others`.")
    if study.event and study.event.entry is not None and study.event.time is None:
        message = "`entry` needs the event's `time`. Without one, a subject's first visit is entry."
        faults.add(["body", "study", "event", "entry"], message)
    if study.visit is not None and study.subject is None:
        fault("subject", "A study with a `visit` needs a `subject`. Name the id column.")
    if study.treatment_starts is not None and study.visit is None:
        fault("treatment_starts", "`treatment_starts` is one of a study's visits. Name a `visit`.")
    if study.visits is not None and study.visit is None and not (study.event and study.event.time):
        fault("visits", "`visits` is a schedule for a `visit` or an event's `time`. Name one.")
