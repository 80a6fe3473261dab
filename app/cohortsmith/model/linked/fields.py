"""How each column of a table is written, given the fields that its values come from."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
import pyarrow as pa

from cohortsmith.model.field import CohortField
from cohortsmith.model.linked.known import as_text
from cohortsmith.model.linked.stacking import Stacking
from cohortsmith.model.linked.stored import TableLayout
from cohortsmith.spec.base import Level, level_text

_TEXT = ("string", "category")
_WIDEST_NUMBER = "-1.2345678901234567e-100"
_IDS = ("subject", "cluster", "identifier")


def written_fields(table: TableLayout, made: Mapping[str, CohortField]) -> dict[str, CohortField]:
    """`made` has every field of the trial, as any chosen margin has left it."""
    stored, found = {field.name: field for field in table.fields}, dict[str, CohortField]()
    for name, source in table.sources.items():
        own, theirs = stored[name], made[source]
        if name in table.recast and theirs.role not in _IDS:
            found[name] = _gathering(own, [theirs], [], may_widen=False)
        else:
            keeps_labels = theirs.levels is not None or theirs.dtype == own.dtype
            attributes = own.attributes if keeps_labels else own.attributes.without_value_labels()
            found[name] = theirs.model_copy(update={"name": name, "attributes": attributes})
    for name in table.stacking.columns if table.stacking else ():
        assert table.stacking is not None
        found[name] = _stacked(stored[name], table.stacking, made, found)
    return {name: found.get(name, field) for name, field in stored.items()}


def _stacked(
    own: CohortField,
    stacking: Stacking,
    made: Mapping[str, CohortField],
    earlier: Mapping[str, CohortField],
) -> CohortField:
    name, parameters = own.name, stacking.parameters
    sources = [made[each.sources[name]] for each in parameters if name in each.sources]
    values = [value for each in parameters for value in each.fixed.get(name, ())]
    if computed := stacking.computed.get(name):
        values += computed.entries.values()
        sources += [] if computed.entries else [earlier[each] for each in computed.inputs]
    return _gathering(own, sources, [each for each in values if each is not None], may_widen=True)


def _gathering(
    own: CohortField, sources: Sequence[CohortField], values: Sequence[Level], *, may_widen: bool
) -> CohortField:
    """One that holds all the `sources`' values, and these."""
    values = [*values, *(level for each in sources for level in each.levels or ())]
    unlisted = [each for each in sources if each.levels is None]
    if own.dtype in _TEXT:
        texts = list(dict.fromkeys(map(level_text, values)))
        dtype = "string" if unlisted else own.dtype
        texts += [_WIDEST_NUMBER + "0" * 12] * bool(unlisted)
        order = [*own.order, *(t for t in texts if t not in own.order)] if own.order else None
        codes = [float(k) for k in range(len(texts))]
        update = {"dtype": dtype, "levels": texts, "codes": codes, "order": order}
        return own.model_copy(update=update)
    ends = [float(each) for each in values if not isinstance(each, str)]
    ends += [end for each in unlisted for end in each.span or ()]
    is_widened = may_widen and "int" in own.dtype and any("float" in f.dtype for f in sources)
    span = (min(ends), max(ends)) if ends else None
    return own.model_copy(update={"span": span, "dtype": "float64" if is_widened else own.dtype})


def polars_type(field: CohortField) -> pl.DataType:
    if field.dtype in _TEXT:
        return pl.String()
    return pl.Series(pa.nulls(0, field.arrow_type)).dtype


def as_written(field: CohortField, series: pl.Series) -> pa.Array:
    """Ids and a dose that was set keep the type that they were made in."""
    if field.dtype == "category" and field.role not in _IDS and field.codes:
        return field.decode(field.encode(as_text(series)) if len(series) else np.empty(0))
    array = series.rechunk().to_arrow()
    return array.cast(pa.string()) if series.dtype == pl.String else array


def recast(field: CohortField, series: pl.Series) -> pl.Series:
    if field.role in _IDS:
        return series
    dtype = polars_type(field)
    return as_text(series) if dtype == pl.String else series.cast(dtype, strict=False)
