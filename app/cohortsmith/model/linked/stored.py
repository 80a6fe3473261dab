"""What a model stores of each table. Columns have the names that are theirs in the whole trial."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, Field

from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.linked.occurrences import Occurrences
from cohortsmith.model.linked.stacking import Stacking
from cohortsmith.model.others.chains import OtherChain
from cohortsmith.spec.rules import RuleSummary
from cohortsmith.spec.tables import TableName

MOST_AT_ONCE = 1024  # subjects
MOST_ROWS = 1_000_000  # of one subject in one table

# Which rows there are; then what a subject, a visit, a parameter or an occurrence has.
Stage = Literal["rows", "subjects", "visits", "parameters", "occurrences"]


class ColumnGroup(BaseModel):
    """Columns that are drawn together: the `layout`'s others. Its covariates are known by then."""

    stage: Stage
    layout: CohortLayout


class TableLayout(BaseModel):
    """`fields` are the columns as they are written. Each is the `subject`, the `visit`, `numbered`,
    a column of `sources`, or in the `stacking`. Those that are `recast` repeat a column that is
    stored otherwise.

    `holds` has the column of each treatment, outcome or event in it. There is a row wherever a
    `causal` column has a value, or the flag in `attends` for that visit is raised; or else there
    are as many as the column `count` says. `shares_visits` has, for the cohort and for any earlier
    table, the place there of each visit, or -1. `needs` are the tables that are drawn first.
    `terms` are the fields of coded terms and of flags for first occurrences. `rules` hold by the
    way that it is put together. `pooled` counts, by column, the real rows whose level was rare.
    """

    name: TableName
    fields: list[CohortField]
    subject: str
    visit: CohortField | None = None
    schedule: list[float] = [0.0]
    sources: dict[str, str] = {}
    recast: list[str] = []
    numbered: dict[str, int | None] = {}
    holds: dict[str, str] = {}
    causal: list[str] = []
    attends: list[str] = []
    has_everyone: bool = False
    count: str | None = None
    most_rows: int = Field(1, ge=1, le=MOST_ROWS)
    shares_visits: dict[str, list[int]] = {}
    needs: list[str] = []
    stacking: Stacking | None = None
    occurrences: Occurrences | None = None
    terms: list[CohortField] = []
    groups: list[ColumnGroup] = []
    rules: list[RuleSummary] = []
    pooled: dict[str, int] = {}

    @property
    def summaries(self) -> list[RuleSummary]:
        drawn = (rule for group in self.groups for rule in group.layout.rules.summaries)
        return [rule.model_copy(update={"table": self.name}) for rule in (*self.rules, *drawn)]


class TrialLayout(BaseModel):
    """`tables` are in the study's order. `by_visit` are the cohort's columns that tables have for
    each visit, and `last` and `seen` name what is known of a subject's course: a column's last
    value, and for each visit whether there is any.
    """

    tables: list[TableLayout]
    by_visit: list[str] = []
    last: dict[str, str] = {}
    seen: list[str] = []
    subjects_at_once: int = Field(MOST_AT_ONCE, ge=1, le=MOST_AT_ONCE)


@dataclass(frozen=True)
class LinkedTables:
    """`chains` are by table, then by group."""

    layout: TrialLayout
    chains: tuple[tuple[tuple[OtherChain, ...], ...], ...]
