"""The combinations of modifiers and treatments, where they are few enough to tabulate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Variable, state_among
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.frengression.simulation.noise import MemberNoise

_MOST_CELLS = 36  # past this, building tables costs more than ranking among clones
_DOSES = 9  # tables are interpolated between them, so a few serve
_PARTICLE_VISITS = 2**13  # shared among the cells, to bound a derivation's time
_FEWEST_PARTICLES, _MOST_PARTICLES = 512, 2048  # between a table's own error and its cost


@dataclass(frozen=True)
class Cells:
    """`choices` lists the values of each modifier, then of each (visit, treatment) in `decisions`.

    If `ends_in_dose`, the last are a grid, between which tables are interpolated.
    """

    decisions: tuple[tuple[int, int], ...]
    choices: tuple[Tensor, ...]
    ends_in_dose: bool

    @property
    def count(self) -> int:
        return math.prod(len(values) for values in self.choices)

    def noise(self, model: Frengression) -> MemberNoise:
        """For a pool of particles in each member and cell."""
        plan = model.design.plan
        room = _PARTICLE_VISITS // (self.count * (plan.visits + plan.periods // 4))
        particles = min(_MOST_PARTICLES, max(_FEWEST_PARTICLES, 1 << room.bit_length()))
        rows = MEMBERS * particles * self.count
        return MemberNoise(0, 0, rows, "pool", MEMBERS, self.count, alike=False)

    def course(self, model: Frengression) -> Course:
        """One subject for each member and cell, of whom only modifiers and treatments are known."""
        design = model.design
        grids = torch.meshgrid(*self.choices, indexing="ij") if self.choices else ()
        columns = [grid.flatten().repeat(MEMBERS) for grid in grids]
        baseline = torch.zeros(MEMBERS * self.count, len(design.baseline), dtype=torch.float64)
        for index in range(design.modifiers):
            baseline[:, index] = columns[index]
        course = Course.blank(design.plan, baseline)
        for index, variable in enumerate(design.treatments):
            course.treatments[..., index] = variable.centre
        for (visit, index), column in zip(self.decisions, columns[design.modifiers :], strict=True):
            course.treatments[visit:, :, index] = column
        return course

    def locate(self, course: Course) -> tuple[Tensor, Tensor | None]:
        """Each row's cell, and how far its dose is towards the next. The future does not matter."""
        modifiers = course.baseline.T[: len(self.choices) - len(self.decisions)]
        columns = [*modifiers, *(course.treatments[visit, :, k] for visit, k in self.decisions)]
        cell, onward = torch.zeros(len(course.baseline), dtype=torch.long), None
        for axis, (column, values) in enumerate(zip(columns, self.choices, strict=True)):
            if self.ends_in_dose and axis == len(columns) - 1:
                digit = torch.searchsorted(values, column.contiguous()) - 1
                digit = digit.clamp(0, len(values) - 2)
                onward = ((column - values[digit]) / values.diff()[digit]).clamp(0, 1)
            else:
                digit = state_among(column, values) % len(values)
            cell = cell * len(values) + digit
        return cell, onward


def find_cells(
    model: Frengression, treatments: list[int], *, may_interpolate: bool
) -> Cells | None:
    """Over the modifiers and these treatments, or None if they take too many values."""
    design, plan = model.design, model.design.plan
    modifiers = model.baseline.variables[: design.modifiers]
    doses = [k for k in treatments if design.treatments[k].kind == "dose"]
    if any(w.scale is not None for w in modifiers) or len(doses) > may_interpolate:
        return None
    decisions = [
        (visit, k)
        for visit in range(plan.visits)
        for k in treatments
        if k not in doses and (not visit or k in plan.repeated)
    ]
    choices = [*(w.atoms for w in modifiers), *(design.treatments[k].atoms for _, k in decisions)]
    choices += [_dose_grid(design.treatments[k]) for k in doses]
    cells = Cells((*decisions, *((0, k) for k in doses)), tuple(choices), bool(doses))
    return cells if cells.count <= _MOST_CELLS else None


def _dose_grid(dose: Variable) -> Tensor:
    if dose.scale is None:
        return dose.atoms
    spaced = dose.scale.decode(torch.linspace(-2.5, 2.5, _DOSES))
    grid: Tensor = torch.cat([dose.atoms, spaced]).unique()
    return grid
