"""Small inline SVG charts. Every text passes through `escape` here."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby

import numpy as np

from cohortsmith.analysis.report.schema import Coefficient, Distribution

COLOURS = ["#1769aa", "#d1600a", "#23865a", "#9347a8", "#b3364a", "#7a6a1f"]
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 308, 8, 150
_MOST_BARS = 24
_ROW = 15  # of a forest plot


@dataclass(frozen=True)
class Line:
    values: Sequence[float | None]
    colour: str = COLOURS[0]
    dashed: bool = False


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.3g}"


def _text(x: float, y: float, words: str, anchor: str = "middle", most: int = 16) -> str:
    short = words if len(words) <= most else f"{words[: most - 1]}…"
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(short)}</text>'


def _svg(title: str, parts: list[str], width: int = 324, height: int = 184) -> str:
    box = f'viewBox="0 0 {width} {height}" role="img" aria-label="{escape(title)}"'
    return f"<svg {box}>{''.join(parts)}</svg>"


class _Axis:
    def __init__(self, values: Sequence[float], start: float, stop: float) -> None:
        low, high = min(values, default=0), max(values, default=1)
        self._span, self._pixels = (low, high if high > low else low + 1), (start, stop)

    def __call__(self, value: float) -> float:
        return round(float(np.interp(value, self._span, self._pixels)), 1)

    def ticks(self) -> list[float]:
        low, high = self._span
        unit = 10 ** np.floor(np.log10((high - low) / 5))
        step = unit * next(k for k in (1, 2, 5, 10, 20) if k * unit >= (high - low) / 5)
        return [k * step for k in range(int(np.ceil(low / step)), int(high // step) + 1)]

    def rules(self) -> list[str]:
        return [
            f'<path class="rule" d="M{_LEFT} {self(tick)}H{_RIGHT}"/>'
            + _text(_LEFT - 5, self(tick) + 3, number(tick), "end")
            for tick in self.ticks()
        ]


def lines(
    title: str,
    axis: str,
    places: Sequence[float] | Sequence[str],
    series: list[Line],
    *,
    steps: bool = False,
) -> str:
    xs = [place if isinstance(place, float) else float(k) for k, place in enumerate(places)]
    heights = [value for line in series for value in line.values if value is not None]
    heights += [0] * steps  # a risk starts from nothing
    x, y = _Axis(xs, _LEFT + 6, _RIGHT - 6), _Axis(heights, _BOTTOM, _TOP)
    marks = [(tick, number(tick)) for tick in x.ticks()]
    if isinstance(places[0], str):
        marks = list(zip(xs, map(str, places), strict=True))[:: 1 + len(xs) // 6]
    parts = y.rules() + [_text(x(at), _BOTTOM + 14, words, most=10) for at, words in marks]
    parts.append(_text((_LEFT + _RIGHT) / 2, _BOTTOM + 29, axis, most=48))
    for line in series:
        points = [(x(a), y(b)) for a, b in zip(xs, line.values, strict=True) if b is not None]
        if not points:
            continue
        path = f"M{points[0][0]} {points[0][1]}" + "".join(
            f"H{a}V{b}" if steps else f"L{a} {b}" for a, b in points
        )
        style = f'class="line{" dashed" * line.dashed}" stroke="{line.colour}"'
        parts.append(f'<path {style} d="{path}"/>')
        if len(points) == 1:
            a, b = points[0]
            parts.append(f'<circle {style} cx="{a}" cy="{b}" r="3"/>')
    return _svg(title, parts)


def bars(found: Distribution) -> str:
    """Real shares are wide and grey, with the synthetic ones in front of them."""
    shares = {source: values[:_MOST_BARS] for source, values in found.shares.items()}
    count = len(shares["synthetic"])
    y = _Axis([0, *(share for values in shares.values() for share in values)], _BOTTOM, _TOP)
    parts, width = y.rules(), (_RIGHT - _LEFT) / count
    for source, values in shares.items():
        inset = width * (0.06 if source == "real" else 0.29)
        parts += [
            f'<rect class="{source}" x="{_LEFT + k * width + inset:.1f}" y="{y(share)}" '
            f'width="{width - 2 * inset:.1f}" height="{_BOTTOM - y(share):.1f}"/>'
            for k, share in enumerate(values)
        ]
    for k, level in list(enumerate((found.levels or [])[:count]))[:: 1 + count // 9]:
        parts.append(_text(_LEFT + (k + 0.5) * width, 164, level, most=max(5, 48 // count)))
    edges = (found.edges or [])[: count + 1]
    for k in range(0, len(edges), 1 + count // (3 if edges and isinstance(edges[0], str) else 6)):
        words = edge if isinstance(edge := edges[k], str) else f"{edge:.8g}"
        parts.append(_text(_LEFT + k * width, 164, words))
    if (total := len(found.shares["synthetic"])) > count:
        parts.append(_text(176, 179, f"the first {count} of {total}", most=40))
    return _svg(f"Distribution of {found.column}", parts)


def heat_map(title: str, names: list[str], matrix: Sequence[Sequence[float | None]]) -> str:
    side, left, parts = 230 / len(names), 92, []
    for row, values in enumerate(matrix):
        parts.append(_text(left - 4, (row + 0.5) * side + 3, names[row], "end"))
        turn = f"translate({left + (row + 0.5) * side + 3:.1f} 235) rotate(-60)"
        parts.append(f'<g transform="{turn}">{_text(0, 0, names[row], "end")}</g>')
        for column, value in enumerate(values):
            if value is not None:
                parts.append(
                    f'<rect x="{left + column * side:.1f}" y="{row * side:.1f}" '
                    f'width="{side - 0.6:.1f}" height="{side - 0.6:.1f}" '
                    f'fill="{COLOURS[value < 0]}" opacity="{min(abs(value) + 0.02, 1):.2f}">'
                    f"<title>{escape(f'{names[row]}, {names[column]}: {value:.2f}')}</title></rect>"
                )
    return _svg(title, parts, height=316)


def forest(title: str, axis: str, terms: list[Coefficient]) -> str:
    """Marks are scaled by each term's standard deviation, so that units do not matter."""
    ends = [end * c.sd for c in terms for end in (*c.interval, c.synthetic) if end is not None]
    x, bottom = _Axis([0, *ends], 140, 340), (len(terms) + 1) * _ROW + 4
    parts = [_text(438, 9, "real (95% interval)", "end", 20), _text(484, 9, "synthetic", "end")]
    for tick in x.ticks():
        parts.append(f'<path class="{"rule" if tick else "null"}" d="M{x(tick)} {_ROW}V{bottom}"/>')
        parts.append(_text(x(tick), bottom + 11, number(tick)))
    for row, c in enumerate(terms, 1):
        y, (low, high) = (row + 0.5) * _ROW, c.interval
        name = c.column if c.level is None else f"{c.column} = {c.level}"
        whole = name if c.reference is None else f"{name}, against {c.reference}"
        parts += [
            f"<g><title>{escape(whole)}</title>{_text(132, y + 3, name, 'end', 26)}</g>",
            f'<path class="interval" d="M{x(low * c.sd)} {y}H{x(high * c.sd)}"/>',
            f'<rect class="estimate" x="{x(c.real * c.sd) - 4:.1f}" y="{y - 4}" width="8" '
            'height="8"/>',
            _text(438, y + 3, f"{number(c.real)} ± {number(high - c.real)}", "end", 24),
            _text(484, y + 3, "none" if c.synthetic is None else number(c.synthetic), "end"),
        ]
        if c.synthetic is not None:
            parts.append(f'<circle class="synthetic" cx="{x(c.synthetic * c.sd)}" cy="{y}" r="3"/>')
    parts.append(_text(240, bottom + 24, axis, most=80))
    return _svg(title, parts, 488, bottom + 30)


def gaps(title: str, points: list[tuple[str, float]]) -> str:
    """Standardised gaps, in a column for each label."""
    y = _Axis([-4, 4, *(gap for _, gap in points)], _BOTTOM, _TOP)
    columns = [(label, [gap for _, gap in own]) for label, own in groupby(points, lambda p: p[0])]
    parts, width = y.rules(), (_RIGHT - _LEFT) / len(columns)
    for k, (label, values) in enumerate(columns):
        parts.append(_text(_LEFT + (k + 0.5) * width, 166, label, most=24))
        for place, gap in enumerate(values):
            x = _LEFT + (k + 0.1 + 0.8 * (place + 0.5) / len(values)) * width
            parts.append(f'<circle class="synthetic" cx="{x:.1f}" cy="{y(gap)}" r="2.4"/>')
    return _svg(title, parts)
