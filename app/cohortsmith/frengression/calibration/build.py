"""Works out, once, what a calibrated model needs when it samples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import torch

from cohortsmith.frengression.calibration.anchor_tables import (
    AnchorTables,
    TableAnchor,
    tabulate_anchor,
)
from cohortsmith.frengression.calibration.anchors import (
    Anchor,
    ExplicitAnchor,
    ParticleAnchor,
    Pin,
)
from cohortsmith.frengression.calibration.cells import Cells, find_cells
from cohortsmith.frengression.calibration.lookup import Lookup
from cohortsmith.frengression.calibration.ranks import PARTICLES, PoolRanks
from cohortsmith.frengression.calibration.targets import Kept
from cohortsmith.frengression.calibration.walk import Anchors, CalibratedWalk, Dependence, Target
from cohortsmith.frengression.course import Course, run, scripted
from cohortsmith.frengression.folds import MEMBERS
from cohortsmith.frengression.laws import Fixed
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.noise import Noise
from cohortsmith.frengression.walk import Walk, by_rows


@dataclass(frozen=True)
class Calibration:
    """Without `cells`, subjects are ranked among clones. `tables` pairs slots with their tables."""

    dependence: Dependence
    cells: Cells | None
    tables: tuple[tuple[int, Lookup], ...]
    anchors: tuple[AnchorTables, ...]

    def anchors_for(self, fitted: Frengression, course: Course, noise: Noise) -> Anchors:
        @cache
        def anchor(pin: Pin) -> Anchor:
            if fitted.is_pre_additive:
                return ExplicitAnchor(fitted, course, pin)
            for tables in self.anchors:
                if tables.pin == pin:
                    return TableAnchor(fitted, tables, course)
            own = Noise(noise.seed, noise.block, noise.rows * PARTICLES, f"{noise.scope}/anchor")
            return ParticleAnchor(fitted, course, pin, own)

        return anchor


def _tabulated_pins(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target]
) -> dict[Pin, Cells | None]:
    pins = dict.fromkeys(pin for target in targets.values() for pin in target.pins)
    treatments = range(model.design.plan.treatments)
    return {
        pin: find_cells(
            model, [k for k in treatments if not pin or k != pin[0]], may_interpolate=False
        )
        for pin in (() if fitted.is_pre_additive else pins)
    }


def cells_for(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target], *, has_copula: bool
) -> Cells | None:
    """Those that h's tables would have."""
    plan = model.design.plan
    simple = not model.design.has_feedback and not plan.periods
    # Where margins feed back, a table needs each cell's margin, and not a noisy one.
    if not simple and None in _tabulated_pins(model, fitted, targets).values():
        return None
    blind = simple and (has_copula or fitted.is_pre_additive)
    return find_cells(model, [] if blind else list(range(plan.treatments)), may_interpolate=simple)


def with_anchors(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target], dependence: Dependence
) -> Calibration:
    """One that ranks among clones."""
    pins = _tabulated_pins(model, fitted, targets).items()
    anchors = tuple(tabulate_anchor(fitted, cells, pin) for pin, cells in pins if cells)
    return Calibration(dependence, None, (), anchors)


def calibrate(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target], dependence: Dependence
) -> Calibration:
    """`model` is `fitted` with any of its past replaced."""
    calibration = with_anchors(model, fitted, targets, dependence)
    cells = cells_for(model, fitted, targets, has_copula=dependence.copula is not None)
    if cells is None:
        return calibration
    if cells.ends_in_dose:
        dose = cells.decisions[-1][1]
        low, high = (
            model.design.treatments[dose].features(cells.choices[-1][[0, -1]])[:, 0].tolist()
        )
        dependence = replace(dependence, dose_range=(dose, low, high))
    calibration = replace(calibration, dependence=dependence, cells=cells)

    plan, course, noise = model.design.plan, cells.course(model), cells.noise(model)
    shape = (MEMBERS, noise.rows // len(course.baseline), cells.count)
    modifiers = {
        k: by_rows(course.baseline[:, k]).expand(shape).flatten()
        for k in range(model.design.modifiers)
    }
    baseline = model.baseline.draw(torch.empty(noise.rows, 0), noise, forced=modifiers).values
    own, ranks = Noise(0, 0, len(course.baseline)), PoolRanks(shape)
    if not model.design.has_feedback and not plan.periods:
        # Nothing follows the outcomes, so their values do not matter here.
        targets = dict.fromkeys(targets, _Unread())
    walker = CalibratedWalk(
        Walk(model, baseline, noise),
        course,
        own,
        targets,
        calibration.anchors_for(fitted, course, own),
        dependence,
        ranks,
    )
    run(plan, walker, course, scripted(course.treatments.clone()))
    return replace(calibration, tables=tuple(ranks.tables.items()))


class _Unread(Kept):
    def law(self, course: Course, anchors: Anchors, visit: int, index: int) -> Fixed:
        return Fixed(0.0, len(course.baseline) // MEMBERS)
