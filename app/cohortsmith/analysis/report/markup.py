"""The parts of which the report's page is made."""

from collections.abc import Iterable, Iterator
from html import escape

from cohortsmith.analysis.report import charts
from cohortsmith.analysis.report.charts import number
from cohortsmith.analysis.report.schema import Distribution

_MOST_UNFOLDED = 18


def section(title: str, lead: str, content: str) -> str:
    return f'<h2>{title}</h2><p class="quiet">{lead}</p>{content}' if content else ""


def plots(title: str, lead: str, figures: Iterable[str], grid: str = "") -> str:
    return section(title, lead, gridded(figures, grid))


def gridded(figures: Iterable[str], grid: str = "", unfolded: int = _MOST_UNFOLDED) -> str:
    every = list(figures)
    kind, rest = grid or ("grid wide" if len(every) <= 2 else "grid"), every[unfolded:]
    content = f'<div class="{kind}">{"".join(every[:unfolded])}</div>' if every else ""
    return content + (folded(len(rest), f'<div class="{kind}">{"".join(rest)}</div>'))


def folded(count: int, content: str) -> str:
    return f"<details><summary>{count} more</summary>{content}</details>" if count else ""


def figure(title: str, remark: str, chart: str) -> str:
    """`remark` and `chart` are markup."""
    caption = f"<figcaption>{escape(title)}<small>{remark or '&nbsp;'}</small></figcaption>"
    return f"<figure>{caption}{chart}</figure>"


def table(heads: list[str], rows: Iterable[list[str]]) -> str:
    body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
    head = f"<tr><th>{'</th><th>'.join(heads)}</th></tr>"
    return body and f'<div class="table"><table>{head}{body}</table></div>'


def cell(*values: float | None) -> str:
    words = " to ".join("&ndash;" if value is None else number(value) for value in values)
    return f'<span class="number">{words}</span>'


def distributions(every: list[Distribution]) -> Iterator[str]:
    for found in sorted(every, key=lambda each: each.role == "covariate"):
        remark = escape(found.role)
        if any(found.missing.values()):
            remark += "; missing " + ", ".join(f"{v:.0%} {s}" for s, v in found.missing.items())
        yield figure(found.column, remark, charts.bars(found))
