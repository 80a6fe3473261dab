"""Arranges the datasets of a trial as the fit's own and its linked `tables`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any

from cohortsmith.errors import Faults, InvalidError, suggestion
from cohortsmith.model.suggesting.draft import Draft
from cohortsmith.model.suggesting.kinds import suggest_linked_kind
from cohortsmith.model.suggesting.links import find_links
from cohortsmith.model.suggesting.rows import apply_settled_where
from cohortsmith.model.suggesting.trial_endpoints import full_name
from cohortsmith.model.trial.reading import Upload
from cohortsmith.spec.tables import MAIN_TABLE, MOST_TABLES, table_name

_NAME_LISTS = ("treatments", "outcomes", "covariates", "modifiers", "baseline")


@dataclass(frozen=True)
class Offered(Upload):
    """A dataset that a study is asked for."""

    id: str
    sha256: str


@dataclass
class Trial:
    """`tables` has the fit's own dataset first, whose draft is the study's."""

    tables: dict[str, Draft]
    datasets: dict[str, str]
    _homes: dict[str, str] = field(default_factory=dict)

    @property
    def main(self) -> Draft:
        return next(iter(self.tables.values()))

    @property
    def dataset(self) -> str:
        return self.datasets[next(iter(self.tables))]

    @property
    def linked(self) -> dict[str, Draft]:
        return dict(list(self.tables.items())[1:])

    def join_subject_tables(self) -> None:
        """Covariates may be in any table that has a row for each subject, and no parameters."""
        main = self.main
        for table, draft in self.linked.items():
            study = draft.study
            if study.keys() & {"visit", "stacked", "occurs"} or draft.standard("PARAMCD"):
                continue
            for column in (c for c in draft.free() if c.name not in main.columns):
                full = full_name(self.tables, table, column.name)
                if not {column.name, f"{table}.{column.name}"} & main.named():
                    self._homes[column.name] = full
                    values = main.by_subject(draft.rows[study["subject"]], draft.rows[column.name])
                    main.rows, main.columns[column.name] = main.rows.hstack([values]), column

    def finish(self, settled: Mapping[str, Any]) -> None:
        """Puts the linked tables in the study, and their columns under the names that it takes."""
        main, chosen = self.main, self.main.chosen
        main.settled = dict(settled)

        def full(name: str) -> str:
            return self._homes.get(name, name)

        if "covariates" in chosen:
            chosen["covariates"] = [*map(full, chosen["covariates"])]
        if "types" in chosen:
            chosen["types"] = {full(name): kind for name, kind in chosen["types"].items()}
        if "cluster" in chosen:
            chosen["cluster"] = full(chosen["cluster"])
        for reason in (reason for reason in main.reasons if reason.table is None):
            reason.columns = [*map(full, reason.columns)]
        for table, draft in self.linked.items():
            for visit, order in draft.chosen.pop("levels", {}).items():
                if visit not in settled.get("levels", {}):
                    chosen.setdefault("levels", {})[f"{table}.{visit}"] = order
            if table not in settled.get("tables", {}):
                own = {"dataset": self.datasets[table]} | draft.study
                if own["subject"] == main.study["subject"]:
                    del own["subject"]
                chosen.setdefault("tables", {})[table] = own
            for reason in draft.reasons:
                update = {"field": "tables", "table": table, "detail": f"{table}: {reason.detail}"}
                main.reasons.append(reason.model_copy(update=update))


def arrange_tables(settled: Mapping[str, Any], uploads: Sequence[Offered]) -> Trial:
    """`uploads` includes the datasets of any settled `tables`."""
    given: dict[str, dict[str, Any]] = settled.get("tables", {})
    named = _named(uploads, given)
    datasets = {name: upload.id for name, upload in named.items()}
    tables = {name: _draft(upload, name, given.get(name)) for name, upload in named.items()}
    if not (candidates := [name for name in tables if name not in given]):
        message = "Every dataset is among `tables`. Add the subject table to `datasets`."
        raise InvalidError.at("invalid_request", ["body", "datasets"], message)
    if len(tables) == 1:
        tables[candidates[0]].settled = _with_own_names(
            settled, settled.get("table") or candidates[0]
        )
        return Trial(tables, datasets)
    if len(tables) > 1 + MOST_TABLES:
        message = f"A study links at most {MOST_TABLES} tables to its own. Leave some out."
        raise InvalidError.at("invalid_request", ["body", "datasets"], message)
    links = find_links(tables, candidates, settled)
    main, subject = tables.pop(links.main), links.ids[links.main]
    main.settled = _with_own_names(settled, settled.get("table") or links.main)
    detail = f"{links.main!r} is the subject table, and the others are linked to it."
    main.choose("table", links.main, [], detail)
    if "subject" not in settled:
        detail = f"The tables share the ids in {subject!r}. Samples hold fresh ids in it."
        main.choose("subject", subject, [subject], detail)
    for name, draft in tables.items():
        draft.settled["subject"] = links.ids[name]
        if name not in given:
            suggest_linked_kind(draft, name)
        if name in links.guessed:
            detail = (
                f"{links.ids[name]!r} is taken as its id, since it has the values of {subject!r}."
            )
            draft.explain("tables", [links.ids[name]], detail, needs_review=True)
    return Trial({links.main: main} | tables, datasets)


def _named(
    uploads: Sequence[Offered], given: Mapping[str, Mapping[str, Any]]
) -> dict[str, Offered]:
    """Files of one name are numbered by their content, so that their order does not matter."""
    by_id = {upload.id: upload for upload in uploads}
    named = {name: by_id[table["dataset"]] for name, table in given.items()}
    rest = [by_id[id] for id in by_id.keys() - {upload.id for upload in named.values()}]
    for upload in sorted(rest, key=lambda upload: (upload.name, upload.sha256, upload.id)):
        stem = table_name(upload.name) or MAIN_TABLE
        names = chain([stem], (f"{stem[:60]}-{number}" for number in count(2)))
        # Some file systems would take `AE` and `ae` for one file.
        taken = {name.casefold() for name in named}
        named[next(name for name in names if name.casefold() not in taken)] = upload
    return dict(sorted(named.items()))


def _draft(upload: Offered, table: str, given: Mapping[str, Any] | None) -> Draft:
    columns = {column.name: column for column in upload.columns}
    keys = ("subject", "visit", "occurs", "stacked", "where")
    settled = {key: value for key, value in (given or {}).items() if key in keys and value}
    draft, faults = Draft(columns, upload.load(list(columns)), settled), Faults("invalid_study")
    for name in sorted(draft.named() - columns.keys()):
        message = f"The table {table!r} has no column {name!r}. {suggestion(name, columns)}"
        faults.add(["body", "study", "tables", table], message)
    faults.raise_any()
    apply_settled_where(draft, "tables", table)
    return draft


def _with_own_names(settled: Mapping[str, Any], table: str) -> dict[str, Any]:
    """The fit's own columns without their table's name."""
    lists = {key: settled[key] for key in _NAME_LISTS if settled.get(key)}
    return dict(settled) | {
        key: [name.removeprefix(f"{table}.") for name in names] for key, names in lists.items()
    }
