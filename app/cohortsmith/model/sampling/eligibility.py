"""Who is in a cohort: `given` and `at`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from cohortsmith.errors import Faults, InvalidError, RefusalError, suggestion
from cohortsmith.frengression.past.drawing import NoRowKeepsRulesError
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.fitted import Population
from cohortsmith.model.formulas import Formula
from cohortsmith.spec.queries import PopulationRequest
from cohortsmith.tables.evaluation import compile_condition

RAREST_SHARE = 0.001  # a rarer group costs over a thousand draws a subject
_PILOT_ROWS = 8192  # one block
_PILOT_BLOCKS = 4  # so that the rarest group allowed shows about 30 times


@dataclass(frozen=True)
class Eligibility:
    """`at` is keyed by position among the covariates."""

    population: Population
    given: Formula | None
    at: dict[int, float]

    @staticmethod
    def check(
        population: Population, request: PopulationRequest, faults: Faults, where: str
    ) -> "Eligibility":
        layout, given, at = population.layout, None, {}
        if request.given is not None:
            with faults.at(where, "given"):
                known = layout.at_baseline
                operands = {name: field.operand for name, field in known.items()}
                condition = compile_condition(request.given, operands, "a baseline covariate")
                given = Formula(layout, condition, known)
        modifiers = layout.modifiers
        for name, value in request.at.items():
            with faults.at(where, "at", name):
                if name not in modifiers:
                    raise RefusalError(
                        f"{name!r} is not a modifier. {suggestion(name, modifiers)} Use `given`, "
                        "or fit with it in `modifiers`."
                    )
                code = modifiers[name].encode_value(value)
                if not modifiers[name].holds(code):
                    raise RefusalError(
                        f"{name!r} holds whole numbers ({modifiers[name].dtype}), so it cannot be "
                        f"{value!r}."
                    )
                at[layout.covariates.index(modifiers[name].name)] = code
        return Eligibility(population, given, at)

    @property
    def covariates_named(self) -> list[str]:
        """Those that `given` selects on, other than modifiers."""
        if (given := self.given) is None:
            return []
        return [name for name in given.compiled.columns if given.fields[name].role == "covariate"]

    @property
    def is_outside(self) -> bool:
        layout = self.population.layout
        return any(
            layout.by_name[layout.covariates[k]].is_outside(np.array([v]))
            for k, v in self.at.items()
        )

    def draw(self, noise: Noise) -> Draw:
        """Those of a block's subjects who qualify."""
        try:
            subjects = self.population.simulator.draw_baseline(noise, self.at)
        except NoRowKeepsRulesError:
            message = "No subject can have these values in `at` and keep the model's rules."
            raise InvalidError.at("nobody_eligible", ["body", "at"], message) from None
        if self.given is None:
            return subjects
        return subjects.take(
            torch.tensor(self.given.evaluate(Course.of_baseline(subjects.values), 0).to_numpy())
        )

    def share(self, where: str) -> float:
        """The share who qualify. A fixed seed makes the refusal the same for every request."""
        if self.given is None:
            if self.at and self.population.layout.rules.enforced:
                self.draw(Noise(0, 0, 256, "pilot"))  # to refuse before any row is sent
            return 1.0
        found = drawn = 0
        while found < 100 and drawn < _PILOT_BLOCKS * _PILOT_ROWS:
            found += len(self.draw(Noise(0, drawn, _PILOT_ROWS, "pilot")).values)
            drawn += _PILOT_ROWS
        if found < RAREST_SHARE * drawn:
            message = (
                f"Only {found} of {drawn:,} subjects meet `given`; at least {RAREST_SHARE:.1%} "
                "must. Widen it."
            )
            raise InvalidError.at("nobody_eligible", [where, "given"], message)
        return found / drawn


def regroup(draws: Iterable[Draw], rows: int) -> Iterator[Draw]:
    """The same subjects in blocks of `rows`, and a last block of those left."""
    waiting: list[Draw] = []
    for draw in draws:
        waiting.append(draw)
        while sum(len(part.values) for part in waiting) >= rows:
            joined = _join(waiting)
            yield joined.take(slice(rows))
            waiting = [joined.take(slice(rows, None))]
    yield _join(waiting)


def _join(draws: list[Draw]) -> Draw:
    if len(draws) == 1:
        return draws[0]
    return Draw(torch.cat([d.values for d in draws]), torch.cat([d.inputs for d in draws]))
