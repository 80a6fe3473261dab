"""One column as its domain declares it. Nothing here sees a row."""

import math
from dataclasses import dataclass

from cohortsmith.errors import RefusalError, listing
from cohortsmith.frengression.data.grid import UNROUNDED, Grid
from cohortsmith.model.field import CohortField, Role
from cohortsmith.model.study.fields import ColumnOptions, has_reference
from cohortsmith.spec.base import ColumnType, Level, level_text
from cohortsmith.spec.privacy import LEVELLED, Domain
from cohortsmith.tables.evaluation import days_since_1970
from cohortsmith.tables.levels import find_level

_LARGEST_WHOLE = 2**52  # a double holds it exactly
_NARROWEST = 1e-6  # relative to the bounds; float32 cannot resolve much less


@dataclass(frozen=True)
class Declared:
    """`stand_in` is the code of the level that any undeclared value becomes.

    A number is moved within its bounds unless `is_clamped` is false, as for a report.
    """

    field: CohortField
    nullable: bool = False
    grid: Grid = UNROUNDED
    stand_in: float = math.nan
    is_clamped: bool = True


def lacking(domain: Domain | None) -> str | None:
    if domain is None or (domain.levels is None and domain.min is None and domain.max is None):
        return "`min` and `max`, or `levels`"
    if domain.levels is None and None in (domain.min, domain.max):
        return "`min`" if domain.min is None else "`max`"
    return None


def declare(name: str, role: Role, domain: Domain, options: ColumnOptions) -> Declared:
    kind = domain.type or options.type
    if domain.type and options.type and domain.type != options.type:
        raise RefusalError(
            f"{name!r} is {kind} here, but {options.type} in `types`. Give one type."
        )
    if kind and (kind in LEVELLED) != (domain.levels is not None):
        needed = "`levels`" if kind in LEVELLED else "`min` and `max`"
        raise RefusalError(f"{name!r} is {kind}, so its domain needs {needed}.")
    if domain.levels is None:
        declared = _with_bounds(name, role, kind, domain)
    else:
        declared = _with_levels(name, role, kind, domain, options)
    options.check_reference(declared.field)
    return declared


def _with_bounds(name: str, role: Role, kind: ColumnType | None, domain: Domain) -> Declared:
    assert domain.min is not None
    assert domain.max is not None
    dated = isinstance(domain.min, str)
    kind = kind or ("date" if dated else "continuous")
    if kind not in (("date",) if dated else ("continuous", "integer")):
        raise RefusalError(
            f"{name!r} has {'dates' if dated else 'numbers'} for bounds, so it cannot be {kind}."
        )
    if dated and role not in ("covariate", "modifier"):
        raise RefusalError(f"The {role} {name!r} is a date. Turn it into a duration.")
    low, high = (days_since_1970(b) if isinstance(b, str) else b for b in (domain.min, domain.max))
    decimals, grid = domain.decimals if kind == "continuous" else 0, UNROUNDED
    if decimals is not None:
        grid, unit = Grid(decimals, 1, 0), 10**decimals
        if max(abs(low), abs(high)) * unit > _LARGEST_WHOLE:
            raise RefusalError(f"The bounds of {name!r} have too many digits. Rescale the column.")
        low, high = math.ceil(round(low * unit, 6)) / unit, math.floor(round(high * unit, 6)) / unit
    if high - low < max(_NARROWEST * max(abs(low), abs(high)), 1e-50):
        raise RefusalError(
            f"The bounds of {name!r} leave no room for it to vary. Widen them, allow more "
            "`decimals`, or rescale the column."
        )
    dtype = {"date": "date32", "integer": "int64"}.get(kind, "float64")
    field = CohortField(name=name, role=role, type=kind, dtype=dtype, span=(low, high))
    return Declared(field, domain.nullable, grid)


def typed_levels(levels: list[Level]) -> tuple[list[Level], str]:
    """As samples hold them, with their dtype."""
    numbers = [level for level in levels if not isinstance(level, bool | str)]
    if all(isinstance(level, bool) for level in levels):
        return list(levels), "bool"
    if len(numbers) < len(levels):
        return [level_text(level) for level in levels], "string"
    if all(float(number).is_integer() and abs(number) < _LARGEST_WHOLE for number in numbers):
        return [int(number) for number in numbers], "int64"
    return [float(number) for number in numbers], "float64"


def _with_levels(
    name: str, role: Role, kind: ColumnType | None, domain: Domain, options: ColumnOptions
) -> Declared:
    levels, dtype = typed_levels(domain.levels or [])
    count, first = len(levels), levels[0]
    if count > options.most_levels:
        raise RefusalError(
            f"{name!r} has {count:,} levels; the limit is {options.most_levels:,}. Group them."
        )
    if count == 1 and role != "covariate":
        raise RefusalError(f'The {role} {name!r} needs at least two levels. A blank is "".')
    if count == 1 and not domain.nullable:
        field = CohortField(name=name, role="constant", type="constant", dtype=dtype)
        return Declared(field.model_copy(update={"levels": levels, "codes": [0.0]}), stand_in=0.0)
    if options.order:
        order = [find_level(level, levels, name) for level in options.order]
        if sorted(order) != list(range(count)):
            raise RefusalError(f"The study's `levels` of {name!r} must be {listing(levels)}.")
        levels, kind = [levels[k] for k in order], kind or "ordinal"
    kind = kind or ("binary" if count == 2 else "ordinal" if role == "outcome" else "categorical")
    if kind == "binary" and count != 2:
        raise RefusalError(f"{name!r} has {count} levels, so it cannot be binary.")
    if kind == "categorical" and role == "outcome":
        raise RefusalError(f"The outcome {name!r} needs an order. Make it binary or ordinal.")
    field = CohortField(name=name, role=role, type=kind, dtype=dtype, levels=levels)
    field.blank = "" if "" in levels else None
    field.order = list(levels) if kind == "ordinal" else None
    field.codes = [float(position) for position in range(count)]
    if has_reference(field):
        wanted = first if options.reference is None else options.reference
        field.levels = levels = list(levels)
        levels.insert(0, levels.pop(find_level(wanted, levels, name)))
    elif kind == "ordinal" and dtype in ("int64", "float64"):
        field.levels = field.order = levels = sorted(levels, key=float)
        field.codes = [float(level) for level in levels]
    elif kind == "ordinal":
        field.codes = [code + 1 for code in field.codes]
    return Declared(field, domain.nullable, stand_in=field.codes[levels.index(first)])
