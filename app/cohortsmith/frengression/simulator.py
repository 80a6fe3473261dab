"""A fitted frengression, and the steps by which it makes a subject."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.chain import Chain, Draw
from cohortsmith.frengression.folds import MEMBERS
from cohortsmith.frengression.noise import Noise, by_member
from cohortsmith.frengression.outcome import Inputs, Outcome
from cohortsmith.frengression.variable import features

_CLONES = 31
_ROWS_AT_ONCE = 2048


class Simulator(Protocol):
    """The steps of one visit, in causal order. Values are [rows, columns].

    Calls that share a `noise` concern the same subjects, which is what ties the arms together.
    """

    def draw_covariates(self, noise: Noise, at: Mapping[int, float]) -> Draw: ...

    def assign(self, subjects: Draw, noise: Noise, forced: Mapping[int, Tensor]) -> Tensor: ...

    def respond(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor: ...

    def find_missing(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        """Which outcomes go unobserved."""

    def propensities(self, subjects: Draw) -> Tensor:
        """The probability of each level of the first treatment."""

    def expect(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        """The mean of each outcome, given covariates and treatments."""


@dataclass(frozen=True)
class Frengression:
    """g is `covariates` and `assignment`; each of `outcomes` holds its f and h.

    The first `modifiers` covariates are those that the margin is conditional on.
    """

    covariates: Chain
    modifiers: int
    assignment: Chain
    outcomes: tuple[Outcome, ...]
    noise_factor: Tensor
    missingness: Chain

    def draw_covariates(self, noise: Noise, at: Mapping[int, float]) -> Draw:
        no_context = torch.empty(noise.rows, 0)
        return self.covariates.draw(no_context, noise.within("covariates"), observed=at)

    def assign(self, subjects: Draw, noise: Noise, forced: Mapping[int, Tensor]) -> Tensor:
        if len(forced) == len(self.assignment.variables):
            return torch.stack([forced[index] for index in sorted(forced)], 1)
        # Its members are dealt apart from the outcome's; a shared one would be a confounder.
        context = features(self.covariates.variables, subjects.values)
        return self.assignment.draw(context, noise.within("assignment"), forced=forced).values

    def respond(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        inputs = self.inputs(subjects.values, treatments, self.clones(subjects, noise))
        xi = self.noise_factor @ noise.normal("xi", len(self.outcomes))

        def run(rows: Tensor) -> Tensor:
            dealt = inputs.take(rows)
            pairs = zip(self.outcomes, xi, strict=True)
            return torch.cat([y.law(dealt).values(own[rows][:, None]) for y, own in pairs], 1)

        return by_member(run, MEMBERS, noise.order("outcome members")).T

    def find_missing(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        if not self.missingness.links:
            return torch.zeros(len(treatments), len(self.outcomes), dtype=torch.bool)
        context = self.inputs(subjects.values, treatments).for_association()[0]
        return self.missingness.draw(context, noise.within("missingness")).values > 0

    def propensities(self, subjects: Draw) -> Tensor:
        context = features(self.covariates.variables, subjects.values)[None]
        logits = self.assignment.predict(self.assignment.links[0], context)
        return logits.double().softmax(1).mean(0).T

    def expect(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        inputs = self.inputs(subjects.values, treatments, self.clones(subjects, noise))
        parts = [inputs.take(rows[None]) for rows in torch.arange(noise.rows).split(_ROWS_AT_ONCE)]
        means = [torch.cat([y.law(part).mean().mean(0) for part in parts]) for y in self.outcomes]
        return torch.stack(means, 1)

    def inputs(
        self, covariates: Tensor, treatments: Tensor, clones: tuple[Tensor, ...] = ()
    ) -> Inputs:
        variables = self.covariates.variables
        columns = zip(self.assignment.variables, treatments.T, strict=True)
        return Inputs(
            tuple(variable.features(column)[None] for variable, column in columns),
            features(variables[: self.modifiers], covariates)[None],
            features(variables, covariates)[None],
            clones,
        )

    def clones(self, subjects: Draw, noise: Noise) -> tuple[Tensor, ...]:
        """Features of other subjects with the same modifiers, where an outcome needs them."""
        if not any(outcome.keeps_margin for outcome in self.outcomes):
            return ()
        # Plain noise: even points are not independent of each other.
        fresh = Noise(noise.seed, noise.block, len(subjects.values), noise.scope)
        if self.modifiers:
            return tuple(self.clone(subjects, fresh.within(f"clone {k}")) for k in range(_CLONES))
        pool = self.clone(
            subjects.take(torch.arange(fresh.rows + _CLONES) % fresh.rows),
            replace(fresh, rows=fresh.rows + _CLONES).within("clones"),
        )
        return tuple(pool[:, k : k + fresh.rows] for k in range(_CLONES))

    def clone(self, subjects: Draw, noise: Noise) -> Tensor:
        """[1, rows, width]: features of fresh covariates with each subject's modifiers."""
        no_context = torch.empty(noise.rows, 0)
        drawn = self.covariates.draw(no_context, noise, shared=(subjects, self.modifiers))
        return features(self.covariates.variables, drawn.values)[None]
