"""Checks a study against all its datasets, and settles how each table is made."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cohortsmith.errors import Faults, InvalidError, Notice, listing
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.linked.known import COHORT, Known, as_text
from cohortsmith.model.linked.stacking import Computed
from cohortsmith.model.linked.stored import MOST_AT_ONCE, TableLayout, TrialLayout
from cohortsmith.model.study.preparation import PreparedStudy, prepare_study
from cohortsmith.model.study.selection import Joined
from cohortsmith.model.trial.computed import StackedColumns, find_computed
from cohortsmith.model.trial.copies import Copies
from cohortsmith.model.trial.declared import Stacks, as_declared, declarations_of
from cohortsmith.model.trial.grouping import Catalogue, PreparedGroup
from cohortsmith.model.trial.joining import JoinedTable, join
from cohortsmith.model.trial.levels import levels_of
from cohortsmith.model.trial.names import Names, Place
from cohortsmith.model.trial.reading import RealTable, Upload, in_table, read_tables
from cohortsmith.model.trial.roles import causal_places, renamed, returned
from cohortsmith.model.trial.tables import TableMaker
from cohortsmith.model.trial.unstacking import WideTable, among, unstack, widened
from cohortsmith.rules.columns import FEWEST_SHARING
from cohortsmith.settings import Settings
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.study import Study, Training

_CELLS_AT_ONCE = 2**23  # of the widest table, which bounds a stream's memory
_SUBJECTS_AT_ONCE = (32, MOST_AT_ONCE)
_LAST = -1


@dataclass(frozen=True)
class PreparedTrial:
    """`cohort` is what the method fits. With several tables or a stacked one, `layout` says how
    each is made from it, and `groups` have their real rows. `real` has each table's selected rows,
    whose keys are places among the cohort's subjects.
    """

    cohort: PreparedStudy
    layout: TrialLayout | None = None
    groups: list[list[PreparedGroup]] = field(default_factory=list)
    real: dict[str, RealTable] = field(default_factory=dict)


def prepare_trial(
    study: Study,
    training: Training,
    main: Upload,
    open_dataset: Callable[[str], Upload],
    settings: Settings,
    stored: CohortLayout | None = None,
    *,
    finds_rules: bool = True,
) -> PreparedTrial:
    """As `prepare_study`, for a study that may have `tables` or be `stacked`.

    For a version's own rows, give its `stored` layout: the tables are then only read.
    """
    if not study.is_joined:
        return PreparedTrial(
            prepare_study(
                study, training, main.columns, main.load, settings, stored, finds_rules=finds_rules
            )
        )
    warnings = list[Notice]()
    tables, ids = read_tables(study, main, open_dataset, settings.max_visits, warnings)
    trial = _Trial(study, tables, len(ids), warnings, finds_rules=finds_rules)
    joined = trial.joined(_LAST if stored is None else _visit_of_subject_outcomes(stored))
    declared = trial.declarations.take(set(joined.frame.columns), set())
    rules = joined.study.rules.model_copy(update={"keep": [each.text for each in declared]})

    def prepare(joined: JoinedTable, *, finds_rules: bool) -> PreparedStudy:
        numbers = tables[0].panel.numbers[np.searchsorted(tables[0].panel.keys, joined.subjects)]
        with as_declared(declared):
            return prepare_study(
                joined.study.model_copy(update={"rules": rules}),
                training,
                joined.columns,
                joined.frame.select,
                settings,
                stored,
                finds_rules=finds_rules,
                joined=Joined(numbers, (main.columns, main.load), joined.event_is_apart),
            )

    if joined.subject_outcomes and stored is None:
        at = _visit_of_subject_outcomes(prepare(joined, finds_rules=False).layout)
        joined = trial.joined(at)
        warnings += _as_if_all_attended(joined) if at == _LAST else ()
    cohort = prepare(joined, finds_rules=finds_rules)
    cohort.layout.subject_outcomes = joined.subject_outcomes
    used = as_text(cohort.panel.frame[tables[0].subject]).filter(cohort.panel.is_first)
    places = ids.replace_strict(used, range(len(used)), default=-1).to_numpy().astype(np.intp)
    real = {table.name: table.among(places) for table in trial.tables}
    prepared = PreparedTrial(cohort, real=real)
    if stored is None:
        prepared = PreparedTrial(cohort, *trial.laid_out(cohort, joined, places, settings), real)
    cohort = replace(
        cohort, study=_echo(study, cohort.study, tables[0]), warnings=[*warnings, *cohort.warnings]
    )
    return replace(prepared, cohort=cohort)


def _visit_of_subject_outcomes(layout: CohortLayout) -> int:
    """The first that the arm can affect, unless treatments change.

    Drawn after the visits, such an outcome would be that of subjects who never missed one.
    """
    return _LAST if set(layout.treatments) & set(layout.repeated) else layout.pre_treatment.visits


def _as_if_all_attended(joined: JoinedTable) -> Iterator[Notice]:
    if len(np.unique(np.bincount(joined.subjects))) > 1:
        detail = (
            f"Treatments change between visits, so {listing(joined.subject_outcomes)} is drawn "
            "after them, as if no visit had been missed. If missing visits bears on it, as when "
            "those who leave count as failures, its margins will differ from the real rows'."
        )
        yield Notice(code="outcome_after_missed_visits", detail=detail)


def _echo(asked: Study, resolved: Study, main: RealTable) -> Study:
    """What the cohort's study settled, in a form that can be posted again."""
    kept = ("visit", "visits", "where", "others", "stacked", "tables", "rules")
    update = {key: getattr(asked, key) for key in kept} | {"table": main.name}
    for key in ("types", "levels"):
        own = {n: each for n, each in getattr(resolved, key).items() if n != resolved.visit}
        update[key] = getattr(asked, key) | own
    return resolved.model_copy(update=update)


class _Trial:
    """A study's tables, each with one row for each subject and visit, or for each occurrence."""

    def __init__(
        self,
        study: Study,
        tables: list[RealTable],
        count: int,
        warnings: list[Notice],
        *,
        finds_rules: bool,
    ) -> None:
        self._warnings = warnings
        self._levels = levels = {table.name: levels_of(table) for table in tables}
        self._names = names = Names(tables, levels)
        copies = Copies(tables, levels, names, count)
        copies.find_by_name(warnings)
        self._causal = causal_places(study, tables, levels, names)
        copies.find_by_value(self._causal.values())
        options = study.rules.model_copy(update={"find": study.rules.find and finds_rules})
        self._study = renamed(study.model_copy(update={"rules": options}), tables, names)
        self._returned: dict[str, set[str]] = {}
        self.tables = tables = self._selected(tables)
        stacks: Stacks = {t.name: self._stack(t) for t in tables if t.spec.stacked}
        self.declarations = declarations_of(study.rules.keep, tables, names, stacks)
        self._wide = [widened(t, levels[t.name], names, copies.values, count) for t in tables]
        named = {*self._causal.values(), *self.declarations.places}
        for wide in (each for each in self._wide if each.table.name in stacks):
            name = wide.table.name
            drawn = self.declarations.drawn.get(name, ())
            unstack(wide, *stacks[name], names, named, drawn, warnings)
            wide.rules += self.declarations.computed.get(name, [])
        self._shared = {names.of(p): copies.values[p] for p in self._copied()}

    def _copied(self) -> list[Place]:
        pairs = self._names.copies.items()
        return list(
            dict.fromkeys(
                source for own, source in pairs if own.column in self._returned[own.table]
            )
        )

    def _selected(self, tables: Sequence[RealTable]) -> list[RealTable]:
        """Without the columns and parameters that do not come back."""
        faults, found = Faults("invalid_study"), []
        for table in tables:
            columns, parameters = returned(table, self._names, list(self._causal.values()), faults)
            self._returned[table.name] = columns
            if parameters and table.parameters is not None:
                table = table.keep(table.parameters.is_in(sorted(parameters)).to_numpy())
            found.append(table)
        faults.raise_any()
        for table in tables:
            own = self._levels[table.name]
            needed = self._returned[table.name] | {
                p.column for p in self._copied() if p.table == table.name
            }
            for listed in (own.of_subject, own.of_visit, own.of_row):
                listed[:] = [column for column in listed if column in needed]
        return found

    def _stack(self, table: RealTable) -> tuple[StackedColumns, Mapping[str, Computed | None]]:
        assert table.spec.stacked is not None
        stacked, rules = table.spec.stacked, self._study.rules
        names = list(dict.fromkeys([stacked.value, *stacked.by, *self._levels[table.name].of_row]))
        columns = StackedColumns(table, names)
        # Without visits, a parameter's columns are few enough to be searched with the subject's.
        if not (rules.find and table.visit):
            return columns, dict.fromkeys(names)
        ignored = [n for n in names if n in rules.ignore or f"{table.name}.{n}" in rules.ignore]
        return columns, find_computed(columns, ignored)

    def joined(self, at: int) -> JoinedTable:
        """The cohort also has the fit's own subject columns, those that tables share, and those
        beside a causal column in a table without visits, so that rules can tie them.
        """
        wanted, causal = dict[str, WideTable](), set(self._causal.values())
        for position, wide in enumerate(self._wide):
            real, of_subject = wide.table, self._levels[wide.table.name].of_subject
            beside = {place.parameter for place in causal if place.table == real.name}
            for name, place in wide.places.items():
                is_beside = (
                    not (real.visit or real.spec.occurs)
                    and beside
                    and place.parameter in {None, *beside}
                )
                is_own = position == 0 and place.column in of_subject
                if place in causal or name in self._shared or is_own or is_beside:
                    wanted[name] = wide
        if absent := [name for name in self._causal if name not in wanted]:
            message = f"Fewer than {FEWEST_SHARING} subjects have {absent[0]!r} at any visit."
            raise InvalidError.at("invalid_study", ["body", "study"], message)
        others = [name for name in wanted if name not in self._causal]
        return join(self._study, self._wide, wanted, others, self._shared, at)

    def laid_out(
        self, cohort: PreparedStudy, joined: JoinedTable, subjects: np.ndarray, settings: Settings
    ) -> tuple[TrialLayout, list[list[PreparedGroup]]]:
        layout, panel, names = cohort.layout, cohort.panel, self._names
        by_visit = [name for name in joined.by_visit if layout.varies(name)]
        known = Known.of_cohort(layout, panel.frame, panel.subjects, panel.visits, by_visit)
        catalogue = Catalogue(
            self._study, known, self.declarations, settings.max_levels, self._warnings
        )
        catalogue.add(layout, layout.fields, COHORT)
        catalogue.early = {*layout.covariates, *by_visit} - {*layout.treatments}
        labels = _labels(layout)
        trial = TrialLayout(tables=[], by_visit=by_visit)
        trial.last = catalogue.last = {name: names.unused(f"last {name}") for name in by_visit}
        trial.seen = [names.unused(f"seen at {layout.visit} {level_text(each)}") for each in labels]
        known.add_course(trial.last, trial.seen)
        for name, last in trial.last.items():
            role = "treatment" if name in layout.treatments else "covariate"
            catalogue.add(
                layout,
                [layout.by_name[name].model_copy(update={"name": last, "role": role})],
                COHORT,
            )
        for name in trial.seen:
            catalogue.note(name, known.of_subjects[name], COHORT)
        schedules = {COHORT: (layout.visit, labels)} if layout.visit else {}
        made: dict[str, tuple[TableLayout, list[PreparedGroup]]] = {}
        for wide in sorted(self._wide, key=lambda each: self._turn(each.table)):
            real = wide.table
            own = among(wide, subjects)
            with in_table(real.name, real.loc, self._warnings):
                if len(np.unique(own.rows.subjects)) < FEWEST_SHARING:
                    message = f"Fewer than {FEWEST_SHARING} of the subjects in the fit have rows."
                    raise InvalidError.at("invalid_study", ["body", "study"], message)
                maker = TableMaker(
                    catalogue,
                    layout,
                    own,
                    self._levels[real.name],
                    names,
                    self._returned[real.name],
                    schedules,
                )
                made[real.name] = maker.make(self._causal)
        self.declarations.refuse_rest()
        trial.tables = [made[table.name][0] for table in self.tables]
        cells = max(table.frame.height * table.frame.width for table in self.tables) / panel.count
        trial.subjects_at_once = int(
            np.clip(2 ** int(np.log2(_CELLS_AT_ONCE / cells)), *_SUBJECTS_AT_ONCE)
        )
        return trial, [made[table.name][1] for table in self.tables]

    def _turn(self, table: RealTable) -> tuple[bool, bool, bool]:
        """Subjects' tables first, then visits', those with causal columns before the rest."""
        is_causal = any(place.table == table.name for place in self._causal.values())
        return bool(table.spec.occurs), bool(table.visit), not is_causal


def _labels(layout: CohortLayout) -> list[Level]:
    return (
        [layout.by_name[layout.visit].label(time) for time in layout.schedule]
        if layout.visit
        else []
    )
