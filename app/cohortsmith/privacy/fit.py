"""The order of a private fit, and how its budget is shared: marginals, g, then f, h and hazards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from cohortsmith.frengression.chain import Chain, lay_out
from cohortsmith.frengression.matching import match_marginals
from cohortsmith.frengression.model import Frengression, Stage
from cohortsmith.frengression.noise import EvenNoise
from cohortsmith.frengression.observations import Observations, Step, replay
from cohortsmith.frengression.past_fit import MATCHING_ROWS, match_first_visit
from cohortsmith.frengression.variable import Variable
from cohortsmith.privacy.chains import ChainRows, fit_chain
from cohortsmith.privacy.descent import Allowance
from cohortsmith.privacy.extents import Extents
from cohortsmith.privacy.hazards import fit_events, unread_events
from cohortsmith.privacy.marginals import Marginals, measure_marginals, missing_flag, visits_of
from cohortsmith.privacy.mechanisms import Budget
from cohortsmith.privacy.outcomes import fit_outcomes
from cohortsmith.privacy.sketch import redrawn, sketch
from cohortsmith.privacy.tables import Tabulation

_SHARES = {"count": 0.5, "marginals": 22, "past": 38, "recording": 5, "responses": 35}
_SKETCHED_VISITS, _FEWEST_SKETCHED = 2**13, 2**11
_OF_G: tuple[Step, ...] = ("early", "covariates", "late")
_OF_RECORDING: tuple[Step, ...] = ("attendance", "outcomes")

# A chain's step and stage. The baseline has None for a step.
Slot = tuple[Step | None, int]


@dataclass(frozen=True)
class PrivateFit:
    """The count of `subjects` is noisy."""

    model: Frengression
    subjects: int


def fit_privately(
    data: Observations,
    extents: Extents,
    generator: Literal["tree", "star", "neural"],
    budget: Budget,
    *,
    seed: int,
    report: Callable[[str, float], None],
) -> PrivateFit:
    """`seed` only makes up subjects. Without the outcomes' extents, g alone is fitted."""
    plan, whole, random = (
        data.plan,
        extents.outcomes is not None,
        torch.Generator().manual_seed(seed),
    )
    gappy = plan.visits > 1 or any(extent.nullable for extent in extents.outcomes or ())
    wanted = {"recording": whole and gappy, "responses": whole}
    budgets = budget.divide({name: share * wanted.get(name, 1) for name, share in _SHARES.items()})

    report("marginals", 0.05)
    subjects = budgets["count"].noisy_count(len(data.baseline), 1)
    marginals = measure_marginals(data, extents, budgets["marginals"])
    sketched = sketch(
        data, marginals, max(_FEWEST_SKETCHED, _SKETCHED_VISITS // plan.visits), random
    )

    report("covariates", 0.15)
    work = _Work(data, marginals, subjects)
    slots: list[Slot] = [(None, 0), *work.slots(_OF_G)]
    if generator == "neural":
        chains = work.fit_chains(slots, sketched, budgets["past"])
    else:
        tables = Tabulation(data, marginals, subjects, random, chooses=generator == "tree")
        chains = work.fit_chains(slots, tables.fill(sketched, budgets["past"]), None)
    chains |= work.fit_chains(work.slots(_OF_RECORDING), sketched, budgets["recording"])
    model = work.assemble(chains, seed)

    report("outcomes", 0.6)
    if whole:
        model = work.fit_responses(
            model, redrawn(sketched, model, seed), extents.quiet, budgets["responses"]
        )
    elif sketched.follow_up:
        inputs = replay(model.design, sketched)["events", 0].inputs
        model = replace(model, events=unread_events(sketched.follow_up, inputs))
    return PrivateFit(model, round(subjects))


class _Work:
    def __init__(self, data: Observations, marginals: Marginals, subjects: float) -> None:
        self._data, self._marginals, self._subjects = data, marginals, subjects
        self._design = marginals.design(data)
        self._real = replay(self._design, data)
        self._stages = range(len(marginals.attendance))

    def slots(self, steps: Sequence[Step]) -> list[Slot]:
        return [(step, stage) for stage in self._stages for step in steps]

    def fit_chains(
        self, slots: list[Slot], sketched: Observations, budget: Budget | None
    ) -> dict[Slot, Chain]:
        """Without a budget they learn the sketch, and no real row is read."""
        seen, chains = replay(self._design, sketched), {}
        variables = {slot: self._variables(*slot) for slot in slots}
        # Each link's share grows with what it reads, so that all are about equally noisy.
        sizes = {
            (step, stage): sum(
                (1 + link.start) ** 0.5
                for link in lay_out(own, seen[step, stage].context.shape[1] if step else 0)
            )
            for (step, stage), own in variables.items()
        }
        parts = budget.divide(sizes) if budget else {}
        for (step, stage), own in variables.items():
            guide, real = ChainRows.of_baseline(sketched.baseline), None
            if step:
                guide = ChainRows.of_step(seen[step, stage], self._values(sketched, step, stage))
            if parts:
                rows = ChainRows.of_baseline(self._data.baseline)
                if step:
                    values = self._values(self._data, step, stage)
                    rows = ChainRows.of_step(self._real[step, stage], values)
                real = rows, self._allowance(parts[step, stage], stage)
            chains[step, stage] = fit_chain(own, guide, real)
        return chains

    def assemble(self, chains: dict[Slot, Chain], seed: int) -> Frengression:
        """With outcomes that stay at their centres, until they are fitted."""
        design, noise = self._design, EvenNoise(seed, 0, MATCHING_ROWS, "matching/z")
        baseline = match_marginals(chains[None, 0], torch.empty(noise.rows, 0), noise)
        centres = tuple(
            variable.centre
            if variable.scale or not len(variable.atoms)
            else float(variable.atoms[0])
            for variable in design.outcomes
        )
        first, *later = (
            Stage(
                chains["attendance", stage],
                chains["early", stage],
                chains["covariates", stage],
                chains["late", stage],
                centres,
                torch.eye(len(centres)),
                chains["outcomes", stage],
            )
            for stage in self._stages
        )
        stages = (match_first_visit(design, baseline, first, seed), *later)
        return Frengression(design, baseline, stages, self._data.measured, None)

    def fit_responses(
        self, model: Frengression, sketched: Observations, quiet: float, budget: Budget
    ) -> Frengression:
        data, seen, stages = self._data, replay(self._design, sketched), list(model.stages)
        weights = [(1 + 2 * stage) * data.plan.outcomes**0.5 for stage in self._stages]
        *parts, for_events = budget.split([*weights, max(1, *weights) * bool(data.follow_up)])
        for stage in self._stages if data.plan.outcomes else ():
            outcomes, factor = fit_outcomes(
                list(self._marginals.of("outcomes", stage).values()),
                self._real["outcomes", stage],
                data.outcomes,
                seen["outcomes", stage].inputs,
                self._allowance(parts[stage], stage),
            )
            stages[stage] = replace(stages[stage], outcomes=outcomes, noise_factor=factor)
        if data.follow_up is None:
            return replace(model, stages=tuple(stages))
        events = fit_events(
            data.follow_up,
            quiet,
            self._real["events", 0],
            seen["events", 0].inputs,
            Allowance(for_events, self._subjects, data.plan.periods),
        )
        return replace(model, stages=tuple(stages), events=events)

    def _allowance(self, budget: Budget, stage: int) -> Allowance:
        return Allowance(budget, self._subjects, len(visits_of(stage, self._data)))

    def _variables(self, step: Step | None, stage: int) -> list[Variable]:
        of = self._marginals.of
        match step:
            case None:
                return list(of("baseline", 0).values())
            case "attendance":
                return [self._marginals.attendance[stage]]
            case "covariates":
                return list(of("covariates", stage).values())
            case "outcomes":
                return [missing_flag(variable) for variable in of("outcomes", stage).values()]
        due = self._data.plan.decided(stage, early=step == "early")
        return [of("treatments", stage)[k] for k in due]

    def _values(self, data: Observations, step: Step, stage: int) -> Tensor:
        match step:
            case "attendance":
                return data.attendance[..., None]
            case "covariates":
                return data.covariates[..., list(self._marginals.of("covariates", stage))]
            case "outcomes":
                return data.outcomes.isnan().double()
        return data.treatments[..., data.plan.decided(stage, early=step == "early")]
