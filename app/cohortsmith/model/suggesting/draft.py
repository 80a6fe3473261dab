"""A study while it is being suggested."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from cohortsmith.model.linked.known import as_text
from cohortsmith.spec.suggestions import Reason
from cohortsmith.tables.columns import Column

_LISTS = ("treatments", "outcomes", "covariates", "modifiers", "baseline", "early_treatments")
_JOINED = ("types", "levels", "tables")  # what is suggested for them joins what is settled


@dataclass
class Draft:
    """`rows` are those that `where` selects. What the caller has `settled` is never changed."""

    columns: dict[str, Column]
    rows: pl.DataFrame
    settled: dict[str, Any]
    chosen: dict[str, Any] = field(default_factory=dict)
    reasons: list[Reason] = field(default_factory=list)

    @property
    def study(self) -> dict[str, Any]:
        both = {key: self.chosen.get(key, {}) | self.settled.get(key, {}) for key in _JOINED}
        joined = {key: value for key, value in both.items() if value}
        return self.chosen | self.settled | joined

    def named(self) -> set[str]:
        """The columns that have a role, besides those that `"all"` takes."""
        study = self.study
        event, others = study.get("event") or {}, study.get("others")
        names = [name for key in _LISTS for name in study.get(key) or []]
        names += [study.get(key) for key in ("subject", "visit", "occurs", "cluster")]
        names += [event.get(key) for key in ("status", "time", "entry")]
        if stacked := study.get("stacked"):
            names += [*stacked["by"], stacked["value"]]
        return {*names, *(others if isinstance(others, list) else [])} - {None}

    def free(self) -> list[Column]:
        """The columns that have no role yet, and are not the same in every row."""
        named = self.named()
        return [c for c in self.columns.values() if c.name not in named and self.varies(c.name)]

    def standard(self, *names: str) -> list[Column]:
        """The columns with these CDISC names, in this order, and in either case."""
        return [c for name in names for c in self.columns.values() if c.name.upper() == name]

    def varies(self, name: str) -> bool:
        return self.rows[name].n_unique() > 1

    def count_values(self, name: str) -> int:
        return self.rows[name].drop_nulls().n_unique()

    def subject_rows(self) -> pl.DataFrame:
        subject = self.study.get("subject")
        if subject is None or not (self.study.get("visit") or self.study.get("stacked")):
            return self.rows
        return self.rows.unique(subject, keep="first", maintain_order=True)

    def changes(self, name: str) -> bool:
        """Whether some subject has two values of it."""
        subject = self.study.get("subject")
        if not isinstance(subject, str) or subject == name:
            return False
        pairs = pl.DataFrame([self.rows[subject], self.rows[name]]).drop_nulls()
        return pairs.n_unique() > pairs[subject].n_unique()

    def repeats(self, *keys: str) -> int:
        """How many rows have the subject and these keys of an earlier row."""
        subject = self.study["subject"]
        rows = self.rows[list(dict.fromkeys([subject, *keys]))].drop_nulls(subject)
        return rows.height - rows.n_unique()

    def by_subject(self, ids: pl.Series, values: pl.Series) -> pl.Series:
        """Another table's `values`, one for each of its `ids`, at each row of this one."""
        theirs = pl.DataFrame({"id": as_text(ids), "value": values}).unique("id", keep="first")
        own = pl.DataFrame({"id": as_text(self.rows[self.study["subject"]])})
        return own.join(theirs, "id", "left", maintain_order="left")["value"].alias(values.name)

    def choose(self, key: str, value: Any, columns: Iterable[str], detail: str) -> None:
        self.chosen[key] = value
        self.explain(key, columns, detail)

    def explain(
        self, key: str, columns: Iterable[str], detail: str, *, needs_review: bool = False
    ) -> None:
        self.reasons.append(
            Reason(field=key, columns=list(columns), detail=detail, needs_review=needs_review)
        )
