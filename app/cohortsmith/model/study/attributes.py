"""Which of a column's labels and formats a model keeps."""

from cohortsmith.model.field import CohortField
from cohortsmith.tables.attributes import DATES_AS_TEXT, Attributes
from cohortsmith.tables.columns import Column


def with_attributes(field: CohortField, column: Column) -> CohortField:
    attributes = Attributes(
        label=column.label,
        date_format=column.date_format,
        value_labels=(column.value_labels or {}) | (column.unused_value_labels or {}),
        codes=column.codes or {},
    )
    if field.role in ("subject", "cluster", "identifier") or field.type == "text":
        # Ids are fresh, and the labels of the real ones may be names.
        attributes = Attributes(label=column.label)
    elif column.dtype == "string" and column.ordered and not column.codes:
        # A dataset of release 0.1.0 does not say which level each code became.
        attributes = attributes.without_value_labels()
    return field.model_copy(update={"attributes": attributes})


def with_public_attributes(field: CohortField, column: Column) -> CohortField:
    """For a private fit: only what, like the column's name, does not depend on any row.

    Value labels often do. Stata's `encode` makes one for each value that occurs, and numbers them
    in order, so even the code of a declared level tells of the others. Whether text was read as
    dates depends on the rows too.
    """
    public = column.date_format != DATES_AS_TEXT and field.role not in ("subject", "cluster")
    attributes = Attributes(label=column.label, date_format=column.date_format if public else None)
    return field.model_copy(update={"attributes": attributes})
