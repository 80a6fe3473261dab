"""Finds where in a trial each column that the study names is, and which come back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cohortsmith.errors import Faults, RefusalError
from cohortsmith.model.trial.levels import Levels
from cohortsmith.model.trial.names import Names, Place
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.spec.study import Study

_LISTS = ("treatments", "outcomes", "modifiers", "covariates", "early_treatments", "baseline")
_BY_COLUMN = ("reference", "types", "levels")


def _causal_names(study: Study) -> Iterator[tuple[list[str | int], str]]:
    for key in _LISTS:
        for position, name in enumerate(getattr(study, key) or ()):
            yield [key, position], name
    for key in ("status", "time", "entry") if study.event else ():
        if (name := getattr(study.event, key)) is not None and name != study.visit:
            yield ["event", key], name
    if study.cluster is not None:
        yield ["cluster"], study.cluster


def causal_places(
    study: Study, tables: Sequence[RealTable], levels: Mapping[str, Levels], names: Names
) -> dict[str, Place]:
    """By the name that each has from now on."""
    faults, found, by_name = Faults("invalid_study"), {}, {table.name: table for table in tables}
    for loc, name in _causal_names(study):
        with faults.at("body", "study", *loc):
            place = names.place(name)
            table, own = by_name[place.table], levels[place.table]
            if place.column in (*table.keys, *own.numbered):
                raise RefusalError(
                    f"{name!r} tells the rows of {table.name!r} apart, so it can have no role."
                )
            if table.spec.occurs and place.column not in own.of_subject:
                raise RefusalError(
                    f"{name!r} has any number of values for a subject, in {table.name!r}. Sum it "
                    "up in a column of another table, and name that."
                )
            found[names.give(name)] = place
    faults.raise_any()
    return found


def renamed(study: Study, tables: Sequence[RealTable], names: Names) -> Study:
    """With one name for each column. An option on a stacked column is one on each parameter's."""
    faults, update = Faults("invalid_study"), dict[str, Any]()
    parameters = {t.name: t.parameters.unique() for t in tables if t.parameters is not None}
    visits = {table.spec.visit for table in tables}

    def each_of(name: str, *loc: str | int) -> list[str]:
        with faults.at("body", "study", *loc):
            places = names.places(name)
            if len(places) == 1 and names.is_stacked(places[0]):
                every = parameters[places[0].table]
                return [name, *(names.of(places[0]._replace(parameter=each)) for each in every)]
            return [name if name in visits else names.of(names.place(name))]
        return []

    for key in _LISTS:
        if listed := getattr(study, key):
            update[key] = [names.give(name) for name in listed]
    for key in _BY_COLUMN:
        given = getattr(study, key).items()
        update[key] = {own: value for name, value in given for own in each_of(name, key, name)}
    ignored = [
        own
        for k, name in enumerate(study.rules.ignore)
        for own in each_of(name, "rules", "ignore", k)
    ]
    update["rules"] = study.rules.model_copy(update={"ignore": ignored})
    if study.event:
        named = {
            str(loc[1]): names.give(name) for loc, name in _causal_names(study) if loc[0] == "event"
        }
        update["event"] = study.event.model_copy(update=named)
    update["cluster"] = study.cluster and names.give(study.cluster)
    faults.raise_any()
    return study.model_copy(update=update)


def returned(
    table: RealTable, names: Names, causal: Sequence[Place], faults: Faults
) -> tuple[set[str], set[str] | None]:
    """The columns that come back, and the parameters unless all do."""
    if table.spec.others == "all":
        return set(table.columns), None
    own = [place for place in causal if place.table == table.name]
    for position, name in enumerate(table.spec.others):
        if listed := names.in_table(table.name, name):
            own.append(listed)
        elif len(table.loc) > 2 or not names.places(name):
            with faults.at(*table.loc, "others", position):
                names.place(f"{table.name}.{name}" if len(table.loc) > 2 else name)
    stacked, parameters = table.spec.stacked, {p.parameter for p in own if p.parameter}
    if stacked and {stacked.value, f"{table.name}.{stacked.value}"} & {*table.spec.others}:
        parameters = set()
    always = (*table.keys, table.spec.occurs, stacked.value if stacked else None)
    return {*filter(None, always), *(place.column for place in own)}, parameters or None
