"""The schedule and the follow-up of a private study, from what is declared."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.errors import RefusalError
from cohortsmith.frengression.data.grid import Grid, find_grid
from cohortsmith.frengression.survival.hazards import period_bounds, to_ticks
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import EventLayout
from cohortsmith.model.private.fields import Declared, typed_levels
from cohortsmith.model.study.follow_up import status_field, unused_status
from cohortsmith.model.study.tensors import finest_decimals
from cohortsmith.spec.privacy import Domain
from cohortsmith.spec.study import Event, Study
from cohortsmith.tables.levels import find_level

_SHORTEST, _LONGEST = 1e-3, 1e12  # so that ticks are whole numbers that a double holds


@dataclass(frozen=True)
class Periods:
    """`bounds` are in ticks of the `grid`. An indicator has no grid, and a tick for each visit.

    Nobody's follow-up ends in the first `quiet` ticks.
    """

    bounds: Tensor
    grid: Grid | None
    quiet: float = 0.0


def visit_labels(study: Study, domain: dict[str, Domain]) -> list[str] | None:
    """Labels are a schedule by themselves."""
    levels = domain[study.visit].levels if study.visit in domain else None
    labels, dtype = typed_levels(levels or [])
    return [str(label) for label in labels] if levels and dtype == "string" else None


def declare_visit(
    study: Study, labels: list[str] | None, most: int
) -> tuple[Declared, list[float]]:
    assert study.visit is not None
    if labels and (study.visits or (study.event and study.event.time)):
        raise RefusalError(
            f"{study.visit!r} holds labels, so there is no scale for `visits` or an event's time."
        )
    schedule = study.visits or [position + 1.0 for position in range(len(labels or []))]
    if len(schedule) > most:
        raise RefusalError(
            f"The study has {len(schedule):,} visits; the limit is {most:,}. Give a coarser "
            "schedule, or raise COHORTSMITH_MAX_VISITS."
        )
    field = CohortField(name=study.visit, role="visit", type="continuous", dtype="float64")
    if labels:
        field.type, field.dtype, field.codes = "ordinal", "string", schedule
        field.levels = field.order = list(labels)
    elif all(time.is_integer() for time in schedule):
        field.type, field.dtype = "integer", "int64"
    return Declared(field), schedule


def declare_status(event: Event, domain: Domain) -> tuple[Declared, EventLayout]:
    """The causes come first among its levels."""
    if domain.levels is None:
        raise RefusalError(f"The status {event.status!r} needs `levels`, not bounds.")
    levels, dtype = typed_levels(domain.levels)
    causes = [levels[find_level(v, levels, event.status)] for v in (event.value, *event.competing)]
    if len(set(causes)) < len(causes):
        raise RefusalError("A status is named twice among `value` and `competing`. Name it once.")
    reasons = [level for level in levels if level not in causes]
    if not reasons and not domain.nullable:
        raise RefusalError(
            f"No level of {event.status!r} is left to mean censoring. Add one, or set `nullable` "
            "if a blank does."
        )
    ordered = [*causes, *(reasons or [unused_status(causes)])]
    field = status_field(event.status, dtype, ordered)
    layout = EventLayout(
        status=event.status,
        time=event.time,
        causes=len(causes),
        blank=not reasons,
        seen_at_censoring=True,
    )
    # A misspelt status must not count as an event.
    return Declared(field, stand_in=float(len(causes))), layout


def indicator_periods(visits: int) -> Periods:
    return Periods(torch.arange(visits + 1, dtype=torch.float64), None)


def declare_periods(time: Declared, study: Study, most: int) -> tuple[Declared, Periods]:
    """Follow-up ends at the time's declared `max`, and a period begins at each of `visits`."""
    name, span = time.field.name, time.field.span
    if span is None or not _SHORTEST <= span[1] <= _LONGEST:
        raise RefusalError(
            f"The event's time {name!r} needs `min`, and a `max` from {_SHORTEST:g} to "
            f"{_LONGEST:g}. Use another unit if need be."
        )
    marks = torch.tensor((study.visits or [])[bool(study.visit) :], dtype=torch.float64)
    if study.visit and (marks <= 0).any():
        raise RefusalError(
            f"{name!r} counts from 0, so only the first of `visits` may be 0 or less."
        )
    if len(marks) > most:
        raise RefusalError(f"`visits` has {len(marks):,} times; the limit is {most:,}. Give fewer.")
    finest = finest_decimals(span[1])
    own, of_marks = time.grid, find_grid(torch.cat([marks, marks.new_zeros(1)]))
    exact = own.stride and of_marks.stride
    grid = Grid(min(finest, max(own.decimals, of_marks.decimals)) if exact else finest, 1, 0)
    horizon = max(1, math.floor(span[1] / grid.step + 1e-6))
    starts = to_ticks(marks, grid)
    if study.visit and len(starts.unique()) < len(starts):
        raise RefusalError(f"Two of `visits` are too close to tell apart on the scale of {name!r}.")
    if grid.decimals:
        field = time.field.model_copy(update={"type": "continuous", "dtype": "float64"})
        time = replace(time, field=field)
    quiet = (to_ticks(marks.new_tensor(span[0]), grid) - 1).clamp(0, horizon - 1)
    return time, Periods(period_bounds(starts, horizon), grid, float(quiet))
