"""Works out, once, what a calibrated model needs when it samples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

from cohortsmith.frengression.calibration.cells import Cells, find_cells
from cohortsmith.frengression.calibration.dependence import Dependence
from cohortsmith.frengression.calibration.fitted_margin import (
    ExplicitMargin,
    FittedMargin,
    FittedMargins,
    HeldTreatment,
    ParticleMargin,
)
from cohortsmith.frengression.calibration.lookup import Lookup
from cohortsmith.frengression.calibration.margin_tables import (
    MarginTables,
    TabulatedMargin,
    tabulate_margin,
)
from cohortsmith.frengression.calibration.ranks import PARTICLES, PoolRanks
from cohortsmith.frengression.calibration.targets import Kept, Target
from cohortsmith.frengression.calibration.walk import CalibratedWalk
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.outcome.distributions import Fixed
from cohortsmith.frengression.simulation.course import Course, run, scripted
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.walk import Walk, by_rows


@dataclass(frozen=True)
class Calibration:
    """Without `cells`, subjects are ranked among clones. `tables` pairs slots with their tables."""

    dependence: Dependence
    cells: Cells | None
    tables: tuple[tuple[int, Lookup], ...]
    fitted_margins: tuple[MarginTables, ...]

    def margins_for(self, fitted: Frengression, course: Course, noise: Noise) -> FittedMargins:
        @cache
        def margin(held: HeldTreatment) -> FittedMargin:
            if fitted.is_pre_additive:
                return ExplicitMargin(fitted, course, held)
            for tables in self.fitted_margins:
                if tables.held == held:
                    return TabulatedMargin(fitted, tables, course)
            own = Noise(noise.seed, noise.block, noise.rows * PARTICLES, f"{noise.scope}/anchor")
            return ParticleMargin(fitted, course, held, own)

        return margin


def _margin_cells(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target]
) -> dict[HeldTreatment, Cells | None]:
    wanted = dict.fromkeys(held for each in targets.values() for held in each.held_treatments)
    treatments = range(model.design.plan.treatments)
    return {
        held: find_cells(
            model, [k for k in treatments if not held or k != held[0]], may_interpolate=False
        )
        for held in (() if fitted.is_pre_additive else wanted)
    }


def cells_for(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target], *, has_copula: bool
) -> Cells | None:
    """Those that h's tables would have."""
    plan = model.design.plan
    simple = not model.design.has_feedback and not plan.periods
    # Where margins feed back, a table needs each cell's margin, and not a noisy one.
    if not simple and None in _margin_cells(model, fitted, targets).values():
        return None
    blind = simple and (has_copula or fitted.is_pre_additive)
    return find_cells(model, [] if blind else list(range(plan.treatments)), may_interpolate=simple)


def with_margin_tables(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target], dependence: Dependence
) -> Calibration:
    """One that ranks among clones."""
    found = _margin_cells(model, fitted, targets).items()
    tables = tuple(tabulate_margin(fitted, cells, held) for held, cells in found if cells)
    return Calibration(dependence, None, (), tables)


def calibrate(
    model: Frengression, fitted: Frengression, targets: Mapping[int, Target], dependence: Dependence
) -> Calibration:
    """`model` is `fitted` with any of its past replaced."""
    calibration = with_margin_tables(model, fitted, targets, dependence)
    cells = cells_for(model, fitted, targets, has_copula=dependence.copula is not None)
    if cells is None:
        return calibration
    if cells.ends_in_dose:
        dose = cells.decisions[-1][1]
        ends = cells.choices[-1][[0, -1]]
        low, high = model.design.treatments[dose].features(ends)[:, 0].tolist()
        dependence = replace(dependence, dose_range=(dose, low, high))
    calibration = replace(calibration, dependence=dependence, cells=cells)

    plan, course, noise = model.design.plan, cells.course(model), cells.noise(model)
    shape = (MEMBERS, noise.rows // len(course.baseline), cells.count)
    modifiers = {
        k: by_rows(course.baseline[:, k]).expand(shape).flatten()
        for k in range(model.design.modifiers)
    }
    baseline = model.g.baseline.draw(noise, forced=modifiers).values
    own, ranks = Noise(0, 0, len(course.baseline)), PoolRanks(shape)
    if not model.design.has_feedback and not plan.periods:
        # Nothing follows the outcomes, so their values do not matter here.
        targets = dict.fromkeys(targets, _Unread())
    walk, margins = Walk(model, baseline, noise), calibration.margins_for(fitted, course, own)
    walker = CalibratedWalk(walk, course, own, targets, margins, dependence, ranks)
    run(plan, walker, course, scripted(course.treatments.clone()))
    return replace(calibration, tables=tuple(ranks.tables.items()))


class _Unread(Kept):
    def law(self, course: Course, fitted_margins: FittedMargins, visit: int, index: int) -> Fixed:
        return Fixed(0.0, len(course.baseline) // MEMBERS)
