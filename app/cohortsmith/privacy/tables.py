"""The generators `tree` and `star`, which simulate subjects from noisy tables.

The first visit comes from two-way tables on a tree. At later visits each column follows a pooled
table of its transitions, refined by the treatment and, in a tree, by a privately chosen column.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import torch
from torch import Tensor

from cohortsmith.frengression.data.plan import ATTENDED, VISIT_STEPS
from cohortsmith.frengression.data.training_data import TrainingData
from cohortsmith.privacy.crosstabs import (
    Coarse,
    Coded,
    bins_for,
    choose_worst,
    conditional,
    count,
    misfit,
)
from cohortsmith.privacy.marginals import Group, Marginals, values_of
from cohortsmith.privacy.mechanisms import Budget

Column = tuple[Group, int]

_CHOOSING_SHARE = 0.25  # a poor choice costs less than a noisy table
_MOST_CANDIDATES = 2000  # bounds the time in a wide study
_RAKINGS = 20  # two-way tables converge well within it
_HUB: Column = ("treatments", 0)


@dataclass(frozen=True)
class Tabulation:
    """With `chooses`, the tables are those of a tree, and otherwise of a star."""

    data: TrainingData
    marginals: Marginals
    subjects: float
    generator: torch.Generator
    chooses: bool

    def fill(self, surrogate: TrainingData, budget: Budget) -> TrainingData:
        """The surrogate data, with covariates and treatments drawn from tables."""
        made = replace(
            surrogate,
            baseline=surrogate.baseline.clone(),
            covariates=surrogate.covariates.clone(),
            treatments=surrogate.treatments.clone(),
        )
        first, later = self._columns(0), self._columns(1)
        budgets = budget.split([len(first) - 1, 3 * len(later)])
        if len(first) > 1:
            self._fill_first(made, first, budgets[0])
        if later:
            self._fill_later(made, first, later, budgets[1])
        return made

    def _columns(self, stage: int) -> list[Column]:
        """In causal order."""
        columns: list[Column] = [("baseline", k) for k in self.marginals.of("baseline", stage)]
        for step in VISIT_STEPS:
            columns += [("treatments", k) for k in self.data.plan.decided(stage, step)]
            if step == "covariates":
                columns += [(step, k) for k in self.marginals.of(step, stage)]
        return columns

    def _budgets(
        self, budget: Budget, choices: int, tables: int
    ) -> tuple[list[Budget], list[Budget]]:
        share = _CHOOSING_SHARE * self.chooses
        choosing, counting = budget.split([share, 1 - share])
        return choosing.split([1.0] * choices), counting.split([1.0] * tables)

    def _fill_first(self, made: TrainingData, columns: list[Column], budget: Budget) -> None:
        choosing, counting = self._budgets(budget, len(columns) - 1, len(columns) - 1)
        bins = bins_for(self.subjects, counting[0].spread(1), 2)
        coarse = {c: Coarse.of(self.marginals.columns[*c, 0], bins) for c in columns}
        attended = self.data.attendance[0] == ATTENDED
        real = {
            c: Coded(own.cells(_values(self.data, c)[0, attended]), own.size)
            for c, own in coarse.items()
        }
        edges = [(_HUB, column) for column in columns if column != _HUB]
        if self.chooses:
            edges = self._spanning_tree(real, coarse, choosing)
        drawn = {_HUB: self._pick(coarse[_HUB].shares.expand(len(made.baseline), -1))}
        for (parent, child), part in zip(edges, counting, strict=True):
            shares = coarse[child].shares
            law = conditional(count(real[parent], real[child]), shares, 1, part)
            drawn[child] = self._pick(_raked(law, coarse[parent].shares, shares)[drawn[parent]])
        for (group, index), cells in drawn.items():
            getattr(made, group)[..., index] = coarse[group, index].values(cells, self.generator)

    def _spanning_tree(
        self, real: dict[Column, Coded], coarse: dict[Column, Coarse], budgets: list[Budget]
    ) -> list[tuple[Column, Column]]:
        """It grows from the treatment, by the pair that independence fits worst."""
        misfits = {}
        for a, b in combinations(real, 2):
            misfits[a, b] = misfits[b, a] = misfit(count(real[a], real[b]), coarse[b].shares)
        joined, edges = [_HUB], []
        for budget in budgets:
            pairs = [(a, b) for b in real if b not in joined for a in joined]
            tried = torch.randperm(len(pairs), generator=self.generator)[:_MOST_CANDIDATES].tolist()
            scores = torch.stack([misfits[pairs[k]] for k in tried])
            edges.append(pairs[tried[choose_worst(scores, 1, budget)]])
            joined.append(edges[-1][1])
        return edges

    def _fill_later(
        self, made: TrainingData, everything: list[Column], columns: list[Column], budget: Budget
    ) -> None:
        steps, attended = self.data.plan.visits - 1, self.data.attendance == ATTENDED
        partners = {column: _star_partners(column, columns) for column in columns}
        tables = sum(2 + (c != _HUB) if self.chooses else 1 + len(partners[c]) for c in columns)
        choosing, counting = self._budgets(budget, len(columns), tables)
        bins = bins_for(self.subjects * steps, counting[0].spread(steps), 3)
        coarse = {
            c: Coarse.of(self.marginals.columns[*c, int(c in columns)], bins) for c in everything
        }

        def latest(data: TrainingData, column: Column, before: Column) -> Tensor:
            """[steps, subjects]: its cells as they stand just before another column's turn."""
            is_new = column not in columns or columns.index(column) < columns.index(before)
            return coarse[column].cells(_values(data, column)[int(is_new) :][:steps])

        def real(column: Column, cells: Tensor) -> Coded:
            return Coded(cells[attended[1:] & attended[:-1]], coarse[column].size)

        laws = {}
        for column, choice in zip(columns, choosing, strict=True):
            last = real(column, latest(self.data, column, column))
            now = real(column, coarse[column].cells(_values(self.data, column)[1:]))
            moves = conditional(count(last, now), coarse[column].shares, steps, counting.pop())
            others = [c for c in everything if c != column] if self.chooses else partners[column]
            joint = {c: count(real(c, latest(self.data, c, column)), last, now) for c in others}
            if self.chooses and (free := [c for c in others if c != _HUB]):
                scores = torch.stack([misfit(joint[c], moves) for c in free])
                others = [free[choose_worst(scores, steps, choice)], *[_HUB] * (column != _HUB)]
            refined = {c: conditional(joint[c], moves, steps, counting.pop()) for c in others}
            laws[column] = moves, refined
        for step in range(steps):
            for column, (moves, refined) in laws.items():
                previous = latest(made, column, column)[step].clamp(min=0)
                chances = moves[previous]
                for partner, law in refined.items():
                    beside = latest(made, partner, column)[step].clamp(min=0)
                    chances = chances * law[beside, previous] / moves[previous]
                    chances = chances / chances.sum(1, keepdim=True)
                drawn = coarse[column].values(self._pick(chances), self.generator)
                _values(made, column)[step + 1] = drawn

    def _pick(self, chances: Tensor) -> Tensor:
        return torch.multinomial(chances, 1, generator=self.generator)[:, 0]


def _values(data: TrainingData, column: Column) -> Tensor:
    return values_of(data, column[0])[..., column[1]]


def _star_partners(column: Column, repeated: list[Column]) -> list[Column]:
    return [other for other in repeated if other != _HUB] if column == _HUB else [_HUB]


def _raked(law: Tensor, parents: Tensor, children: Tensor) -> Tensor:
    """Made to agree with both columns' own distributions."""
    for _ in range(_RAKINGS):
        law = law * children / (parents @ law)
        law = law / law.sum(1, keepdim=True)
    return law
