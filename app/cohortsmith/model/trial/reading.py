"""Reads each table of a trial, and arranges its rows by subject, visit and parameter."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import polars as pl

from cohortsmith.errors import Fault, Faults, InvalidError, Notice, listing, suggestion, summarise
from cohortsmith.model.field import CohortField
from cohortsmith.model.linked.known import as_text
from cohortsmith.model.study.panel import (
    Flags,
    Panel,
    arrange_visits,
    one_row_a_visit,
    within_schedule,
)
from cohortsmith.model.study.selection import Loader, rows_where
from cohortsmith.rules.columns import FEWEST_SHARING, Positions
from cohortsmith.spec.study import Study
from cohortsmith.spec.tables import MAIN_TABLE, MOST_PARAMETERS, LinkedTable, table_name
from cohortsmith.tables.columns import Column

_MOST_UNKNOWN = 0.5  # of a table's subjects: with more, the ids are written differently


class Described(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def columns(self) -> Sequence[Column]: ...


@dataclass(frozen=True)
class Upload:
    name: str
    columns: Sequence[Column]
    load: Loader

    @staticmethod
    def of(dataset: Described, load: Loader) -> "Upload":
        return Upload(dataset.name, dataset.columns, load)

    @staticmethod
    def opener(
        open_dataset: Callable[[str], tuple[Described, Loader]],
    ) -> Callable[[str], "Upload"]:
        return lambda id: Upload.of(*open_dataset(id))


@dataclass(frozen=True)
class RealTable:
    """`panel` has its rows, whose keys are places among the trial's subjects.

    `parameters` has each row's name, if it is stacked. `loc` is where the study describes it.
    """

    name: str
    spec: LinkedTable
    loc: tuple[str, ...]
    columns: dict[str, Column]
    panel: Panel
    visit: CohortField | None = None
    parameters: pl.Series | None = None

    @property
    def frame(self) -> pl.DataFrame:
        return self.panel.frame

    @property
    def subject(self) -> str:
        return str(self.spec.subject)

    @property
    def keys(self) -> list[str]:
        """The columns that tell its rows apart."""
        by = self.spec.stacked.by if self.spec.stacked else []
        return [self.subject, *filter(None, [self.spec.visit]), *by]

    def among(self, subjects: Positions) -> "RealTable":
        """`subjects` has the new place of each, or -1."""
        keys = subjects[self.panel.keys]
        return replace(self, panel=replace(self.panel, keys=keys)).keep(keys >= 0)

    def keep(self, rows: Flags) -> "RealTable":
        parameters = None if self.parameters is None else self.parameters.filter(rows)
        return replace(self, panel=self.panel.keep(rows), parameters=parameters)


def parameter_names(frame: pl.DataFrame, by: Sequence[str]) -> pl.Series:
    """Of each row. It is empty where all of `by` are blank."""
    parts = [as_text(frame[name]) for name in by]
    return pl.select(pl.concat_str(parts, separator=".", ignore_nulls=True)).to_series()


def main_name(study: Study, upload: Upload) -> str:
    if study.table:
        return study.table
    name = table_name(upload.name)
    is_taken = name.casefold() in map(str.casefold, study.tables)
    return MAIN_TABLE if is_taken or not name else name


@contextmanager
def in_table(name: str, loc: Sequence[str], warnings: list[Notice]) -> Iterator[None]:
    """Makes faults and warnings that know nothing of tables name this one."""
    before = len(warnings)
    try:
        yield
    except InvalidError as error:
        faults = [
            Fault(
                loc=[*loc, *each.loc[2:]] if each.loc[2:3] != ["rules"] else each.loc,
                msg=f"In the table {name!r}: {each.msg}",
            )
            for each in error.errors
        ]
        raise InvalidError(error.code, summarise(faults), faults) from None
    finally:
        for warning in warnings[before:]:
            warning.detail = f"In the table {name!r}: {warning.detail}"


def read_tables(
    study: Study,
    main: Upload,
    open_dataset: Callable[[str], Upload],
    most_visits: int,
    warnings: list[Notice],
) -> tuple[list[RealTable], pl.Series]:
    """The fit's own comes first. With them, the subjects' ids as text."""
    faults, name = Faults("invalid_study"), main_name(study, main)
    if study.subject is None:
        message = "A study with `tables` or `stacked` needs a `subject`. Name the id column."
        faults.add(["body", "study", "subject"], message)
    folded = [each.casefold() for each in (name, *study.tables)]
    for each in study.tables:
        if folded.count(each.casefold()) > 1:
            message = f"Two tables would be named {each!r}, but for case. Rename one."
            faults.add(["body", "study", "tables", each], message)
    faults.raise_any()
    own = {key: getattr(study, key) for key in ("subject", "visit", "stacked", "where", "others")}
    spec = LinkedTable(dataset="", visits=study.visits if study.visit else None, **own)
    with in_table(name, ("body", "study"), warnings):
        first, everyone = _selected(name, spec, ("body", "study"), main)
        ids = as_text(first.frame[first.subject])
        if (absent := ids.is_null().to_numpy()).any():
            message = f"{first.subject!r} is missing in {first.panel.rows_named(absent)}."
            message += " Fill it in, or leave those out with `where`."
            raise InvalidError.at("invalid_study", ["body", "study", "subject"], message)
        ids = ids.unique().sort()
        tables = [_arranged(_linked(first, ids), study, most_visits, warnings)]
    for name, spec in study.tables.items():
        loc, upload = ("body", "study", "tables", name), open_dataset(spec.dataset)
        spec = spec.model_copy(update={"subject": spec.subject or study.subject})
        with faults.gathering(), in_table(name, loc, warnings):
            table = _selected(name, spec, loc, upload)[0]
            _check_subjects(table, everyone, tables[0].name, warnings)
            tables.append(_arranged(_linked(table, ids), study, most_visits, warnings))
    faults.raise_any()
    return tables, ids


def _selected(
    name: str, spec: LinkedTable, loc: tuple[str, ...], upload: Upload
) -> tuple[RealTable, pl.Series]:
    """With the ids of all its rows, selected or not."""
    faults, known = Faults("invalid_study"), {column.name: column for column in upload.columns}
    named: list[tuple[list[str], str | None]] = [
        (["subject"], spec.subject),
        (["visit"], spec.visit),
        (["occurs"], spec.occurs),
    ]
    if spec.stacked:
        named += [(["stacked", "by"], each) for each in spec.stacked.by]
        named.append((["stacked", "value"], spec.stacked.value))
    for position, (place, column) in enumerate(named):
        if column is not None and column not in known:
            message = f"It has no column {column!r}. {suggestion(column, known)}"
            faults.add(["body", "study", *place], message)
        elif column is not None and column in [each for _, each in named[:position]]:
            faults.add(["body", "study", *place], f"{column!r} is named twice. Name it once.")
    faults.raise_any()
    if spec.occurs and known[spec.occurs].type not in ("date", "continuous", "integer", "binary"):
        message = (
            f"{spec.occurs!r} holds neither dates nor times that vary. Name a column that does."
        )
        faults.add(["body", "study", "occurs"], message)
    frame = upload.load(list(known))
    panel = Panel.of_single_rows(frame, np.arange(1, frame.height + 1))
    if spec.where is not None:
        with faults.at("body", "study", "where"):
            panel = panel.keep(rows_where(spec.where, known, frame.select, frame.height))
    faults.raise_any()
    return RealTable(name, spec, loc, known, panel), as_text(frame[str(spec.subject)])


def _check_subjects(
    table: RealTable, everyone: pl.Series, main: str, warnings: list[Notice]
) -> None:
    ids = as_text(table.frame[table.subject])
    unknown = ~ids.is_in(everyone.drop_nulls().implode()).fill_null(False).to_numpy()
    if not unknown.any():
        return
    count = ids.filter(unknown).n_unique()
    cause = (
        f"{count:,} subject(s) in {table.subject!r} are blank or missing from {main!r}, in "
        f"{table.panel.rows_named(unknown)}."
    )
    if count > _MOST_UNKNOWN * ids.n_unique():
        message = (
            f"{cause} Check that both tables write their ids alike, or leave these rows out with "
            "`where`."
        )
        raise InvalidError.at("invalid_study", ["body", "study", "subject"], message)
    warnings.append(Notice(code="unknown_subjects", detail=f"{cause} They were left out."))


def _linked(table: RealTable, ids: pl.Series) -> RealTable:
    places = as_text(table.frame[table.subject]).replace_strict(
        ids, pl.int_range(len(ids), eager=True), default=-1
    )
    keys = places.fill_null(-1).to_numpy().astype(np.intp)
    table = replace(table, panel=replace(table.panel, keys=keys)).keep(keys >= 0)
    return _sorted(table)


def _sorted(table: RealTable) -> RealTable:
    panel = table.panel
    order = np.lexsort((panel.visits, panel.keys))
    numbers, keys, visits = (each[order] for each in (panel.numbers, panel.keys, panel.visits))
    panel = Panel(
        panel.frame[order], numbers, keys, panel.times[order], visits, visits, panel.schedule
    )
    parameters = None if table.parameters is None else table.parameters[order]
    return replace(table, panel=panel, parameters=parameters)


def _arranged(
    table: RealTable, study: Study, most_visits: int, warnings: list[Notice]
) -> RealTable:
    _require_subjects(table)
    if table.spec.stacked:
        table = _with_parameters(table, warnings)
    if not table.spec.occurs:
        _refuse_duplicates(table)
    if table.spec.visit:
        table = _with_visits(table, study, most_visits, warnings)
    _require_subjects(table)
    return table


def _require_subjects(table: RealTable) -> None:
    if (count := table.panel.count) < FEWEST_SHARING:
        message = (
            f"{count} of the study's subjects have rows that can be used; a table needs "
            f"{FEWEST_SHARING}, or it would replay them. Check any `where`, or leave the table out."
        )
        raise InvalidError.at("invalid_study", ["body", "study"], message)


def _sharing(table: RealTable, values: pl.Series) -> Positions:
    """For each row, how many subjects have its value."""
    rows = pl.DataFrame({"subject": table.panel.keys, "value": values})
    return rows.select(pl.col("subject").n_unique().over("value")).to_series().to_numpy()


def _with_parameters(table: RealTable, warnings: list[Notice]) -> RealTable:
    assert table.spec.stacked is not None
    by, loc = table.spec.stacked.by, ["body", "study", "stacked", "by"]
    names = parameter_names(table.frame, by)
    if (blank := (names == "").to_numpy()).any():
        message = (
            f"{listing(by)} is missing in {table.panel.rows_named(blank)}. Fill it in, or leave "
            "those out with `where`."
        )
        raise InvalidError.at("invalid_study", loc, message)
    if (count := names.n_unique()) > MOST_PARAMETERS:
        message = (
            f"{listing(by)} gives {count:,} parameters; the limit is {MOST_PARAMETERS:,}. Choose "
            "some with `where`."
        )
        raise InvalidError.at("invalid_study", loc, message)
    if count < table.frame.select(by).n_unique():
        message = f"Different values of {listing(by)} give one name once joined. Recode them."
        raise InvalidError.at("invalid_study", loc, message)
    if (rare := _sharing(table, names) < FEWEST_SHARING).any():
        detail = (
            f"{names.filter(rare).n_unique():,} parameter(s) that fewer than {FEWEST_SHARING} "
            f"subjects have were left out: {table.panel.rows_named(rare)}."
        )
        warnings.append(Notice(code="rare_parameters", detail=detail))
    return replace(table, parameters=names).keep(~rare)


def _refuse_duplicates(table: RealTable) -> None:
    keys = table.frame[table.keys]
    # A blank visit has a message of its own.
    is_placed = keys[table.spec.visit or table.subject].is_not_null()
    if (shared := (keys.is_duplicated() & is_placed).to_numpy()).any():
        cure = (
            "Keep one of each with `where`, or add what tells them apart to `stacked`."
            if table.spec.visit or table.spec.stacked
            else "Name its `visit`, `occurs` or `stacked`, or keep one of each with `where`."
        )
        message = (
            f"{shared.sum():,} rows share their {listing(table.keys)} with another row "
            f"({table.panel.rows_named(shared)}). {cure}"
        )
        key = "visit" if table.spec.visit else "subject"
        raise InvalidError.at("invalid_study", ["body", "study", key], message)


def _with_visits(table: RealTable, study: Study, most: int, warnings: list[Notice]) -> RealTable:
    """Visits are arranged as those of a single table are, by the first row of each."""
    name, faults, panel = str(table.spec.visit), Faults("invalid_study"), table.panel
    pairs = table.frame.select(table.subject, name)
    first = pairs.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
    order = study.levels.get(f"{table.name}.{name}") or study.levels.get(name)
    own = {"subject": table.subject, "visits": table.spec.visits, "event": None}
    own_study = study.model_copy(update=own | {"levels": {name: order} if order else {}})
    heads = replace(panel, frame=pairs).keep(first)
    heads, field = arrange_visits(heads, own_study, table.columns[name], most, faults, warnings)
    heads = one_row_a_visit(within_schedule(heads, name, warnings), name, warnings)
    if (rare := np.bincount(heads.visits)[heads.visits] < FEWEST_SHARING).any():
        detail = (
            f"Visits in {name!r} that fewer than {FEWEST_SHARING} subjects have were left out: "
            f"{heads.rows_named(rare)}."
        )
        warnings.append(Notice(code="rare_visits", detail=detail))
    heads = heads.keep(~rare)
    heads = heads.without_empty_visits() if heads.count else heads
    places = np.full(panel.numbers.max() + 1, -1)
    places[heads.numbers] = heads.visits
    numbered = pairs.with_columns(pl.Series("", panel.numbers))
    leader = pl.nth(2).first().over(pl.nth(0), pl.nth(1))
    visits = places[numbered.select(leader).to_series().to_numpy()]
    if not all(map(field.holds, heads.schedule.tolist())):
        field.dtype = "float64"
    table = replace(
        table, panel=replace(panel, visits=visits, schedule=heads.schedule), visit=field
    )
    table = table.keep(visits >= 0)
    panel = replace(table.panel, times=heads.schedule[table.panel.visits])
    return _sorted(replace(table, panel=panel))
