"""Warnings about data that can be fitted, but whose results need care."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from cohortsmith.errors import Notice
from cohortsmith.model.field import Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.panel import Flags, Panel

_FEW_EVENTS = 5  # the usual limit of the normal approximation
_DOMINANT_SHARE = 0.5  # one subject then outweighs all the rest


def outcome_warnings(layout: CohortLayout, panel: Panel) -> Iterator[Notice]:
    frame, unit = panel.carried(layout.treatments), "row(s)" if layout.visit else "subject(s)"
    arms = [x.encode(frame[x.name]) for x in layout.with_role("treatment") if x.levels]
    for field in layout.with_role("outcome"):
        name, values = field.name, field.encode(frame[field.name])
        due = np.array(layout.measured[layout.outcomes.index(name)])[panel.visits]
        if absent := int(np.isnan(values[due]).sum()):
            detail = (
                f"{absent} {unit} have no value of the outcome {name!r}; it is taken as "
                "missing at random."
            )
            yield Notice(code="missing_outcomes", detail=detail)
        if field.type == "binary" and _rarest_cell(values, arms) < _FEW_EVENTS:
            detail = (
                f"In some arm, fewer than {_FEW_EVENTS} subjects have one level of {name!r}, so "
                "intervals may be too narrow."
            )
            yield Notice(code="few_events", detail=detail)
        if field.levels is None and (share := _largest_share_of_variance(values)) > _DOMINANT_SHARE:
            detail = (
                f"One subject accounts for {share:.0%} of the variance of {name!r}, and sways its "
                "means. If the value is a slip, mend it or leave it out with `where`."
            )
            yield Notice(code="extreme_outcome", detail=detail)


def event_warnings(layout: CohortLayout, panel: Panel) -> Iterator[Notice]:
    if layout.event is None:
        return
    name, frame = layout.event.status, panel.carried(layout.treatments).filter(panel.is_last)
    had_event = layout.by_name[name].encode(frame[name]) == 0
    arms = [x.encode(frame[x.name]) for x in layout.with_role("treatment") if x.levels]
    if min(had_event[group].sum() for group in _groups(arms, len(frame))) < _FEW_EVENTS:
        detail = (
            f"In some arm, fewer than {_FEW_EVENTS} subjects have the event in {name!r}, so "
            "intervals may be too narrow."
        )
        yield Notice(code="few_events", detail=detail)


def modifier_warnings(layout: CohortLayout, panel: Panel) -> Iterator[Notice]:
    frame = panel.frame
    for name, modifier in layout.modifiers.items():
        codes = modifier.encode(frame[name])
        if measurement := layout.pre_treatment.latest.get(name):
            codes = panel.spread(codes)[measurement.visit, panel.subjects]
        for code, field in product(modifier.codes or [], layout.with_role("treatment")):
            counts = field.count_levels(frame[field.name].filter(codes == code))
            if field.levels and counts.min() == 0:
                detail = (
                    f"Nobody whose {name!r} is {modifier.label(code)!r} is in arm "
                    f"{field.levels[int(counts.argmin())]!r} of {field.name!r}, so the effect "
                    "there is extrapolated."
                )
                yield Notice(code="poor_overlap", detail=detail)
                break


def _groups(arms: list[Numbers], rows: int) -> list[Flags]:
    arms = arms or [np.zeros(rows)]
    return [arm == code for arm in arms for code in np.unique(arm[~np.isnan(arm)])]


def _rarest_cell(values: Numbers, arms: list[Numbers]) -> int:
    groups = _groups(arms, len(values))
    return min(int((values[group] == level).sum()) for group in groups for level in (0, 1))


def _largest_share_of_variance(values: Numbers) -> float:
    squares = np.square(values - np.nanmean(values))
    return float(np.nanmax(squares) / np.nansum(squares))
