"""Parts a table's columns into groups that are drawn together, and chooses what each one reads."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from cohortsmith.errors import Faults, Notice
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.linked.known import Known, VisitRows
from cohortsmith.model.linked.stored import ColumnGroup, Stage, TableLayout
from cohortsmith.model.others.fields import resolve_other
from cohortsmith.model.rules.study import study_rules
from cohortsmith.model.study.attributes import with_attributes
from cohortsmith.model.study.fields import ColumnOptions
from cohortsmith.model.study.panel import Panel
from cohortsmith.model.trial.declared import Declarations, as_declared
from cohortsmith.rules.plan import is_whole
from cohortsmith.rules.rule import Rule
from cohortsmith.spec.expression import Call
from cohortsmith.spec.study import Study
from cohortsmith.tables.columns import Column

# A chain's weights grow as the square of its columns, so wide tables are drawn a group at a time.
MOST_COLUMNS = 48
_MOST_READ = 20  # besides treatments, causal columns and dates
_MOST_DATES = 12
_MOST_INDICATORS = 8  # levels of a column that are compared with another
_MOST_ROWS = 4000  # enough to rank correlations


@dataclass(frozen=True)
class PreparedGroup:
    """With its real rows, and what it may read where its first visit comes `before_treatment`."""

    group: ColumnGroup
    panel: Panel
    before_treatment: set[str] | None


@dataclass
class Catalogue:
    """What the tables so far have made. `makers` has each column's table, and `readable` those that
    a later group may choose to read. `early` are those that no treatment can have affected, and
    `last` names the last value of each of the cohort's columns that has visits.
    """

    study: Study
    known: Known
    declarations: Declarations
    most_levels: int
    warnings: list[Notice]
    fields: dict[str, CohortField] = field(default_factory=dict)
    makers: dict[str, str] = field(default_factory=dict)
    readable: list[str] = field(default_factory=list)
    early: set[str] = field(default_factory=set)
    last: dict[str, str] = field(default_factory=dict)

    def note(self, name: str, series: pl.Series, table: str) -> None:
        """A flag or a number that only the model has."""
        self.readable += [name] * (name not in self.readable)
        self.fields[name], self.makers[name] = plain_field(name, series), table

    def add(self, layout: CohortLayout, fields: Sequence[CohortField], table: str) -> None:
        """A recoding of another column would tell a later group nothing more."""
        recoded = {rule.target for rule in layout.rules.enforced if _is_recoding(rule)}
        for each in fields:
            self.fields[each.name], self.makers[each.name] = each, table
            is_idle = each.role in (
                "subject",
                "constant",
                "identifier",
                "cluster",
                "entry",
                "visit",
            )
            if not is_idle and (each.role != "other" or each.name not in recoded):
                self.readable.append(each.name)


def plain_field(name: str, series: pl.Series) -> CohortField:
    """For a flag or a number."""
    own = CohortField(name=name, role="covariate", type="continuous", dtype="float64")
    if series.dtype == pl.Boolean:
        own.type, own.dtype, own.levels, own.codes = "binary", "bool", [False, True], [0, 1]
    elif series.count():
        own.span = (float(np.nanmin(series.to_numpy())), float(np.nanmax(series.to_numpy())))
    return own


def _is_recoding(rule: Rule) -> bool:
    is_copy = isinstance(rule.test, Call) and rule.test.operation == "is"
    return is_whole(rule) and (is_copy or rule.kind in ("lookup", "bins"))


def in_groups(units: Sequence[Sequence[str]]) -> list[list[str]]:
    """In order, without parting a unit, and about equally large."""
    total = sum(map(len, units))
    size = -(-total // max(1, -(-total // MOST_COLUMNS)))
    groups: list[list[str]] = []
    for unit in units:
        if not groups or len(groups[-1]) >= size or len(groups[-1]) + len(unit) > MOST_COLUMNS:
            groups.append([])
        groups[-1] += unit
    return [group for group in groups if group]


class GroupMaker:
    """For one table's `rows`, to which each group's columns are added as they will be drawn."""

    def __init__(
        self,
        catalogue: Catalogue,
        table: TableLayout,
        rows: VisitRows,
        numbers: np.ndarray,
        *,
        by_visit: bool,
    ) -> None:
        self._catalogue, self._table, self.rows = catalogue, table, rows
        self._visit = table.visit if by_visit and len(table.schedule) > 1 else None
        visits = rows.visits if self._visit else 0 * rows.visits
        schedule = np.array(table.schedule if self._visit else [0.0])
        self._panel = Panel(
            pl.DataFrame(), numbers, rows.subjects, schedule[visits], visits, visits, schedule
        )
        self._by_visit = by_visit

    def resolve(
        self, columns: Mapping[str, tuple[Column, pl.Series]]
    ) -> list[tuple[CohortField, pl.Series]]:
        catalogue, faults, found = self._catalogue, Faults("invalid_study"), []
        for name, (column, series) in columns.items():
            panel = self._with([series.alias(name)])
            options = ColumnOptions.of(catalogue.study, name, catalogue.most_levels)
            with faults.at("body", "study"):
                own, pooled = resolve_other(column, panel, options, catalogue.warnings)
                own.varies &= self._visit is not None
                found.append((with_attributes(own, column), pooled))
                if own.role == "other" and (count := int(pooled.ne_missing(series).sum())):
                    self._table.pooled[name] = count
        faults.raise_any()
        return found

    def make(
        self,
        stage: Stage,
        own: Sequence[tuple[CohortField, pl.Series]],
        needed: Collection[str] = (),
        unruled: Sequence[tuple[CohortField, pl.Series]] = (),
        added: Sequence[Rule] = (),
        *,
        is_early: bool = False,
    ) -> PreparedGroup:
        """It reads the `needed` columns whatever they seem worth, and the `unruled` without a
        search for rules. If it `is_early`, its first visit comes before treatment.
        """
        catalogue, study, names = self._catalogue, self._catalogue.study, {f.name for f, _ in own}
        within_reach = {
            n for n, f in catalogue.fields.items() if f.role != "visit" and self._can_read(n)
        }
        declared = catalogue.declarations.take(names, within_reach)
        visit = self._visit
        usable = {
            *names,
            *within_reach,
            *(f.name for f, _ in unruled),
            *([visit.name] if visit else []),
        }
        added = [rule for rule in added if usable.issuperset(rule.columns)]
        named = [name for each in declared for name in each.columns]
        named += [name for each in added for name in each.columns]
        needed = {*needed, *named} & within_reach - names
        read = [
            *((self._as_known(name), self._column(name)) for name in self._chosen(own, needed)),
            *unruled,
        ]
        fields = [each for each, _ in (*read, *own)]
        by_visit = [f.name for f, _ in read if self._visit and self._is_by_visit(f.name)]
        layout = CohortLayout(
            fields=[*([visit] if visit else []), *fields],
            covariates=[
                f.name for f, _ in read if f.role == "covariate" and f.name not in by_visit
            ],
            visit_covariates=[
                f.name for f, _ in read if f.role == "covariate" and f.name in by_visit
            ],
            treatments=[f.name for f, _ in read if f.role == "treatment"],
            repeated=by_visit,
            outcomes=[],
            measured=[],
            baseline=[],
            visit=visit.name if visit else None,
            schedule=self._panel.schedule.tolist(),
        )
        times = [pl.Series(visit.name, self._panel.times)] if visit else []
        panel = self._with([*times, *(series.alias(f.name) for f, series in (*read, *own))])
        ignored = [*study.rules.ignore, *(each.name for each, _ in unruled)]
        finds = study.rules.find and bool(layout.with_role("other"))
        update = {"keep": [each.text for each in declared], "ignore": ignored, "find": finds}
        options = study.rules.model_copy(update=update)
        with as_declared(declared):
            layout.rules = study_rules(
                options,
                layout,
                panel,
                {},
                catalogue.warnings,
                only_others=True,
                added=added if finds else (),
            )
        early = {
            f.name for f, _ in read if f.name in catalogue.early or f.name in self.rows.columns
        }
        self.rows.columns |= {each.name: series for each, series in own}
        catalogue.add(layout, [each for each, _ in own], self._table.name)
        self._table.groups.append(group := ColumnGroup(stage=stage, layout=layout))
        return PreparedGroup(group, panel, early if is_early else None)

    def _with(self, columns: Sequence[pl.Series]) -> Panel:
        panel = self._panel
        parts = (panel.numbers, panel.keys, panel.times, panel.visits, panel.final_visits)
        return Panel(pl.DataFrame(columns), *parts, panel.schedule)

    def _column(self, name: str) -> pl.Series:
        return self._catalogue.known.column(name, self.rows, self._table.shares_visits)

    def _can_read(self, name: str) -> bool:
        known, shared = self._catalogue.known, self._table.shares_visits
        if name in self.rows.columns or name in known.of_subjects:
            return True
        return self._by_visit and any(name in known.of_visits[each].columns for each in shared)

    def _is_by_visit(self, name: str) -> bool:
        if name in self.rows.columns:
            return self._catalogue.fields[name].varies
        return name not in self._catalogue.known.of_subjects

    def _as_known(self, name: str) -> CohortField:
        """A number is read as one, whatever a chosen margin or a new population makes of it."""
        source = self._catalogue.fields[name]
        role = "treatment" if source.role == "treatment" else "covariate"
        own = source.model_copy(update={"role": role, "varies": False, "only_values": None})
        is_number = "int" in own.dtype or "float" in own.dtype
        if (
            own.levels is not None
            and is_number
            and role != "treatment"
            and own.type != "categorical"
        ):
            numbers = [float(level) for level in own.levels] or [0.0]
            plain = dict.fromkeys(("levels", "codes", "order", "blank"))
            own = own.model_copy(
                update=plain | {"type": "continuous", "span": (min(numbers), max(numbers))}
            )
        return own

    def _chosen(
        self, own: Sequence[tuple[CohortField, pl.Series]], needed: Collection[str]
    ) -> list[str]:
        catalogue = self._catalogue
        drawn = [(each, series) for each, series in own if each.role == "other"]
        names = [name for name in catalogue.readable if drawn and self._can_read(name)]
        some = np.arange(0, len(self.rows), 1 + len(self.rows) // _MOST_ROWS)
        targets = np.concatenate(
            [np.empty((len(some), 0)), *(_design(f, s.gather(some)) for f, s in drawn)], 1
        )
        strengths = {
            name: abs(
                _design(catalogue.fields[name], self._column(name).gather(some)).T @ targets
            ).max(initial=0)
            for name in names
        }
        ranked = sorted(
            (name for name in names if strengths[name] > 0), key=lambda n: -strengths[n]
        )
        has_dates = any(each.type == "date" for each, _ in drawn)
        dates = [name for name in names if catalogue.fields[name].type == "date"]
        causal = [name for name in names if catalogue.fields[name].role in ("treatment", "outcome")]
        rest = [name for name in ranked if name not in (*dates, *causal)]
        # The subject table's dates first: the others mostly count from those.
        chosen = {*needed, *causal, *dates[: _MOST_DATES * has_dates], *rest[:_MOST_READ]}
        chosen |= {name for name in dates if has_dates and self._is_by_visit(name)}
        return [name for name in catalogue.fields if name in chosen]


def _design(own: CohortField, series: pl.Series) -> Numbers:
    """[rows, terms] of unit length: its value or its commonest levels, and whether it is blank."""
    codes = own.encode(series)
    blank = np.isnan(codes)
    terms = [blank.astype(np.float64)]
    if own.type == "categorical":
        levels, counts = np.unique(codes[~blank], return_counts=True)
        terms += [codes == level for level in levels[np.argsort(-counts)[:_MOST_INDICATORS]]]
    elif not blank.all():
        terms.append(np.where(blank, codes[~blank].mean(), codes))
    table = np.stack(terms, 1) - np.mean(terms, 1)
    sizes = np.linalg.norm(table, axis=0)
    return np.asarray(table[:, sizes > 1e-9] / sizes[sizes > 1e-9])
