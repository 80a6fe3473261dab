"""Finds the columns of a stacked table that follow from others in the same way for any parameter.

All parameters' rows are evidence together, so a change from baseline is found for a rare one too.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

import numpy as np
import polars as pl
import torch

from cohortsmith.frengression.data.grid import find_grid
from cohortsmith.model.linked.known import as_text
from cohortsmith.model.linked.stacking import BETWEEN_KEYS, Computed
from cohortsmith.model.trial.levels import differs_within, usual_within
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.rules.columns import FEWEST_SHARING, Flags, Numbers, RuleColumn
from cohortsmith.rules.finding.evidence import MOST_BROKEN, Search
from cohortsmith.rules.finding.formulas import find_formulas
from cohortsmith.rules.rows import Rows
from cohortsmith.rules.solving import solutions
from cohortsmith.rules.terms import columns_in
from cohortsmith.rules.wording import written
from cohortsmith.spec.base import level_text
from cohortsmith.spec.rules import RuleKind, RuleSummary

_MOST_ROWS = 20_000  # evidence enough
_MOST_BASELINE_VISITS = 4
_MOST_KEYS = 40  # of a lookup; a shift between grades has 25
_MOST_INPUTS = 8  # numbers that may be a range's ends, or labels that may be keys
_MOSTLY = 0.8  # of the rows: each parameter is then judged by its own


class StackedColumns:
    """The columns in `names` of a table's rows, the value first."""

    def __init__(self, table: RealTable, names: Sequence[str]) -> None:
        assert table.parameters is not None
        self.table, self.names = table, list(names)
        self.parameters = table.parameters.rank("dense").to_numpy().astype(np.intp) - 1
        self.series = table.panel.keys * (self.parameters.max() + 1) + self.parameters
        self.cells = self.parameters * len(table.panel.schedule) + table.panel.visits
        self.columns = {name: table.frame[name] for name in names}

    def values(self, computed: Computed) -> pl.Series:
        """Blank for a parameter at a visit that never records the column."""
        own = self.columns[computed.column]
        values = computed.values(self.columns, self.series, self.table.panel.visits)
        recorded = np.bincount(self.cells, own.is_not_null().to_numpy()) > 0
        return values.set(pl.Series(~recorded[self.cells]), None)

    def misses(self, computed: Computed) -> tuple[Flags, Flags]:
        """The rows that it gets wrong, and those in which either has a value."""
        own, values = self.columns[computed.column], self.values(computed)
        compared = (own.is_not_null() | values.is_not_null()).to_numpy()
        if not (own.dtype.is_numeric() and values.dtype.is_numeric()):
            return as_text(own).ne_missing(as_text(values)).to_numpy(), compared
        own, values = own.cast(pl.Float64), values.cast(pl.Float64)
        # A half may have been rounded the other way.
        slack = 0 if computed.decimals is None else 1.001 * 10.0**-computed.decimals
        near = (own - values).abs() <= slack + 1e-6 * own.abs().clip(lower_bound=1)
        return compared & ~near.fill_null(False).to_numpy(), compared

    def holds_for(self, computed: Computed) -> Flags:
        """By parameter."""
        wrong, compared = (np.bincount(self.parameters, each) for each in self.misses(computed))
        return np.asarray(wrong <= MOST_BROKEN * compared)

    def rule_columns(self) -> tuple[dict[str, RuleColumn], Rows]:
        """Of the numbers, with each row as a subject of its own."""
        columns, numbers = number_columns(self.columns)
        rows = np.arange(len(self.series))
        return columns, Rows(numbers, rows, 0 * rows)


def number_columns(
    series: Mapping[str, pl.Series],
) -> tuple[dict[str, RuleColumn], dict[str, Numbers]]:
    """As rules see them. The first is made before the rest."""
    columns, numbers = {}, {}
    for rank, (name, own) in enumerate(series.items()):
        if own.dtype.is_numeric() and own.count():
            numbers[name] = values = own.cast(pl.Float64).to_numpy()
            grid = find_grid(torch.tensor(values[~np.isnan(values)]))
            step = 10.0**-grid.decimals if grid.stride else 0.0
            span = (float(np.nanmin(values)), float(np.nanmax(values)))
            columns[name] = RuleColumn(
                name, "number", min(rank, 1), step=step, span=span, nullable=own.has_nulls()
            )
    return columns, numbers


def find_computed(stacked: StackedColumns, ignored: Sequence[str]) -> dict[str, Computed | None]:
    """Every column, each after its inputs."""
    by_parameter = [
        name
        for name, own in stacked.columns.items()
        if not differs_within(own, stacked.cells).any()
    ]
    found: dict[str, Computed | None] = dict.fromkeys([stacked.names[0], *by_parameter, *ignored])
    formulas, tried = list(_formulas(stacked)), set[tuple[object, ...]]()

    def is_true(computed: Computed) -> bool:
        if (key := (computed.column, computed.kind, computed.visit, *computed.inputs)) in tried:
            return False
        tried.add(key)
        computed = _with_entries(stacked, computed)
        if computed.kind in ("lookup", "range") and not computed.entries:
            return False
        compared = stacked.misses(computed)[1]
        held = stacked.holds_for(computed)[stacked.parameters] & compared
        if enough := bool(held.sum() >= max(_MOSTLY * compared.sum(), FEWEST_SHARING)):
            found[computed.column] = computed
        return enough

    while rest := [name for name in stacked.names if name not in found]:
        inputs = [name for name in found if name not in ignored]
        candidates = (
            each for name in rest for each in _candidates(stacked, name, inputs, formulas)
        )
        if not any(map(is_true, candidates)):
            # What a subject has once for a parameter is drawn before what changes with visits.
            found[min(rest, key=lambda name: not is_of_series(stacked, name))] = None
    return found


def is_of_series(stacked: StackedColumns, name: str) -> bool:
    """Whether each subject has one value for each parameter, whatever the visit."""
    is_value = name == stacked.names[0]
    return not is_value and not differs_within(stacked.columns[name], stacked.series).any()


def _formulas(stacked: StackedColumns) -> Iterator[Computed]:
    columns, rows = stacked.rule_columns()
    some = np.random.default_rng(0).random(len(rows)) < _MOST_ROWS / len(rows)
    for rule in find_formulas(Search(rows.keep(some), list(columns.values())), []):
        for name in rule.columns if rule.kind == "formula" else ():
            for solution in solutions(rule.test, name):
                term, step = solution.value, columns[name].step
                computed = Computed(column=name, kind="formula", inputs=columns_in(term), term=term)
                if step and stacked.misses(computed)[0].mean() > MOST_BROKEN:
                    computed.decimals = round(-np.log10(step))
                yield computed


def _candidates(
    stacked: StackedColumns, name: str, known: Sequence[str], formulas: Sequence[Computed]
) -> Iterator[Computed]:
    own, columns = stacked.columns[name], stacked.columns
    if is_of_series(stacked, name):
        alike = [
            each for each in known if columns[each].dtype.is_numeric() == own.dtype.is_numeric()
        ]
        for visit in range(min(_MOST_BASELINE_VISITS, len(stacked.table.panel.schedule))):
            for source in alike:
                yield Computed(column=name, kind="baseline", inputs=[source], visit=visit)
    yield from (each for each in formulas if each.column == name and {*each.inputs} <= {*known})
    value, *numbers = [each for each in known if columns[each].dtype.is_numeric()] or [""]
    if value == stacked.names[0] and own.dtype == pl.String:
        yield Computed(column=name, kind="text", inputs=[value])
    if own.n_unique() > _MOST_KEYS:
        return
    labels = [each for each in known if 1 < columns[each].n_unique() <= _MOST_KEYS]
    labels = [each for each in labels if differs_within(columns[each], stacked.cells).any()]
    for count in (1, 2):
        for keys in combinations(labels[:_MOST_INPUTS], count):
            yield Computed(column=name, kind="lookup", inputs=list(keys))
        for ends in combinations(numbers[:_MOST_INPUTS], count):
            yield Computed(column=name, kind="range", inputs=[value, *ends])


def _with_entries(stacked: StackedColumns, computed: Computed) -> Computed:
    if computed.kind not in ("lookup", "range"):
        return computed
    own, keys = stacked.columns[computed.column], computed.keys(stacked.columns)
    recorded = (np.bincount(stacked.cells, own.is_not_null().to_numpy()) > 0)[stacked.cells]
    own, keys = own.filter(recorded), keys.filter(recorded)
    if own.dtype.is_temporal() or not 1 < keys.n_unique() <= _MOST_KEYS:
        return computed
    usual = usual_within(own, keys.rank("dense").to_numpy())
    # Any key would seem to give a column that is nearly always the same.
    if 10 * own.ne_missing(usual).sum() >= len(own) - own.unique_counts().to_numpy().max():
        return computed
    first = keys.is_first_distinct()
    entries = dict(zip(keys.filter(first), usual.filter(first), strict=True))
    if computed.kind == "lookup" and len(computed.inputs) == 2:
        entries = _joined_labels(entries) | entries
    return computed.model_copy(update={"entries": dict(sorted(entries.items()))})


def _joined_labels(entries: Mapping[str, object]) -> dict[str, str]:
    """Where each value joins its two keys, as a shift does, the same for pairs that nobody had."""
    pairs = [(*key.split(BETWEEN_KEYS), str(value)) for key, value in entries.items()]
    pairs = [each for each in pairs if len(each) == 3 and all(each)]
    for order in (1, -1) if pairs else ():
        start, end = pairs[0][:2][::order]
        word = pairs[0][2].removeprefix(start).removesuffix(end)
        if all(word.join(keys[::order]) == value for *keys, value in pairs):
            every = product(*({each[k] for each in pairs} for k in (0, 1)))
            return {BETWEEN_KEYS.join(keys): word.join(keys[::order]) for keys in every}
    return {}


def summary_of(computed: Computed, table: RealTable, exceptions: int) -> RuleSummary:
    """`exceptions` counts the parameters for which it does not hold."""
    first, *rest = computed.inputs
    kind: RuleKind = "lookup"
    if computed.term is not None:
        kind, text = "formula", f"is {written(computed.term)}"
        text += "" if computed.decimals is None else f", rounded to {10.0**-computed.decimals:g}"
    elif computed.kind == "baseline" and table.visit:
        visit = level_text(table.visit.label(float(table.panel.schedule[computed.visit])))
        kind, text = "over visits", f"is the last {first} by {table.visit.name} {visit}"
    elif computed.kind == "range":
        kind, text = "bins", f"follows from where {first} lies beside {' and '.join(rest)}"
    elif computed.kind == "text":
        text = f"is {first} as text"
    else:
        text = f"follows from {' and '.join(computed.inputs)}"
    which = f"all but {exceptions} of the parameters" if exceptions else "each parameter"
    return RuleSummary(
        kind=kind,
        columns=[computed.column, *computed.inputs],
        text=f"For {which}, {computed.column} {text}.",
    )
