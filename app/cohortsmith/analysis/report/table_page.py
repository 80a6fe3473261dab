"""The page's section on each of a trial's tables."""

from collections.abc import Iterator
from html import escape
from itertools import groupby

from cohortsmith.analysis.report import markup
from cohortsmith.analysis.report.markup import cell
from cohortsmith.analysis.report.schema import TableComparison, TermShares

_UNFOLDED_PLOTS, _UNFOLDED_TERMS = 6, 8


def table_sections(tables: list[TableComparison]) -> Iterator[str]:
    shown = set[str]()
    for found in tables:
        # Parameters first, and last the columns that an earlier table has too.
        order = sorted(
            found.distributions, key=lambda d: (d.role != "parameter", d.column in shown)
        )
        plots = markup.gridded(markup.distributions(order), "grid", _UNFOLDED_PLOTS)
        shown |= {each.column for each in order}
        parts = [
            ("Rows for each subject", _rows(found)),
            *(
                (f"Subjects with each {escape(column)}", _terms(list(terms)))
                for column, terms in groupby(found.terms, lambda term: term.column)
            ),
            ("Rare levels that were pooled", _pooled(found)),
            ("Broken rules", _broken_rules(found)),
            ("Distributions: synthetic in blue, real in grey", plots),
        ]
        content = "".join(f"<h3>{title}</h3>{part}" for title, part in parts if part)
        yield markup.section(f"Table {escape(found.name)}", _lead(found), content)


def _lead(found: TableComparison) -> str:
    keys = ["subject", *filter(None, [found.visit]), *(found.stacked.by if found.stacked else [])]
    kind = f"A row for each {', '.join(keys[:-1])}{' and ' * (len(keys) > 1)}{keys[-1]}."
    kind = f"Any number of rows for a subject, by {found.occurs}." if found.occurs else kind
    counts = " and ".join(f"{count:,} {source}" for source, count in found.rows.items())
    rules = f" {len(found.broken_rules):,} of {found.rules_checked:,} rule(s) are broken."
    rules = rules if found.rules_checked else ""
    return escape(f"{kind} From {counts} rows.{rules}")


def _rows(found: TableComparison) -> str:
    rates = found.rows_per_subject
    if all(rate.real == rate.synthetic == 1 for rate in rates):
        return ""
    return markup.table(
        ["Arm", "Synthetic", "Real", "Standard error of the real"],
        (
            [escape(r.arm), f"<b>{cell(r.synthetic)}</b>", cell(r.real), cell(r.standard_error)]
            for r in rates
        ),
    )


def _terms(terms: list[TermShares]) -> str:
    heads = ["", *(f"{escape(r.arm)}<small>synthetic / real</small>" for r in terms[0].shares)]
    rows = [
        [escape(term.level)]
        + [
            f'<span class="number"><b>{r.synthetic:.0%}</b> / {r.real:.0%}</span>'
            for r in term.shares
        ]
        for term in terms
    ]
    first, rest = rows[:_UNFOLDED_TERMS], rows[_UNFOLDED_TERMS:]
    return markup.table(heads, first) + markup.folded(len(rest), markup.table(heads, rest))


def _pooled(found: TableComparison) -> str:
    return markup.table(
        ["Column", "Real rows", "Share of rows"],
        (
            [escape(column), f"{count:,}", f"{count / found.rows['real']:.0%}"]
            for column, count in found.pooled_rows.items()
        ),
    )


def _broken_rules(found: TableComparison) -> str:
    rows = ([escape(text), f"{share:.2%}"] for text, share in found.broken_rules.items())
    return markup.table(["Rule", "Synthetic rows that break it"], rows)
