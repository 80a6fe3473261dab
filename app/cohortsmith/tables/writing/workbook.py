"""Writes an Excel workbook: a sheet of rows, and one of labels if there are any.

XlsxWriter and openpyxl round doubles to 16 digits, and make each cell in Python, which holds up a
server's other threads. Here Polars makes the cells a column at a time.
"""

import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import chain
from typing import IO
from xml.sax.saxutils import escape, quoteattr

import polars as pl
import pyarrow as pa

from cohortsmith.tables.writing.contents import Batches, Contents, Output, OutputColumn
from cohortsmith.tables.writing.date_formats import display_format
from cohortsmith.tables.writing.spool import spooled
from cohortsmith.tables.writing.values import (
    SECONDS_A_DAY,
    iso_text,
    plain_columns,
    refuse_unfit,
    seconds_since,
    shown,
)

_MOST_COLUMNS = 16_384
_MOST_CHARACTERS = 32_767
_TOO_MANY_DIGITS = 10**15
_EPOCH = date(1899, 12, 30)
_FIRST_DAY = 61  # 1 March 1900. Excel has a 29 February before it, and nothing before that year.
_CELLS_AT_ONCE = 2**17
_HEADER_STYLE = 1  # those of dates follow it

_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_PART_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
# XML has no control characters, so the format spells them as _xHHHH_. It does the same with the
# underscore of any text that would be taken for such a spelling.
_CONTROLS = "\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff"
_SPELT_OUT = re.compile(f"[{_CONTROLS}]|_(?=x[0-9A-Fa-f]{{4}}[_{_CONTROLS}])")


def write_xlsx(batches: Batches, contents: Contents) -> Output:
    columns, warnings = contents.columns, set[str]()
    refuse_unfit("xlsx", columns, map(_unfit, columns), _MOST_COLUMNS)
    table = plain_columns(pa.Table.from_batches(batches))
    formats = [
        display_format(column.attributes.date_format, series.dtype, "xlsx")
        for column, series in zip(columns, table, strict=True)
    ]
    used = [format for format in dict.fromkeys(formats) if format]
    styles = [_HEADER_STYLE + 1 + used.index(format) if format else 0 for format in formats]
    for position, series in enumerate(table):
        if series.dtype.is_integer() and (series.cast(pl.Float64).abs() >= _TOO_MANY_DIGITS).any():
            table[position] = series.cast(pl.String)
            warnings.add("values_as_text")
        elif series.dtype.is_temporal() and (_days(series) < _FIRST_DAY).any():
            warnings.add("values_as_text")
    sheets = {"Data": _sheet([column.name for column in columns], table, styles)}
    if labels := list(_labels(columns)):
        cells = [pl.Series(each, dtype=pl.String) for each in zip(*labels, strict=True)]
        sheets["Labels"] = _sheet(["column", "code", "label"], cells, [0] * len(cells))

    def write(file: IO[bytes]) -> None:
        parts = {name: iter([text]) for name, text in _package(list(sheets), used).items()}
        parts |= {f"xl/worksheets/sheet{k}.xml": xml for k, xml in enumerate(sheets.values(), 1)}
        # Opened by name, a member has a fixed date.
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
            for name, pieces in parts.items():
                with archive.open(name, "w") as member:
                    member.writelines(map(str.encode, chain([_DECLARATION], pieces)))

    return spooled(write, warnings)


def _unfit(column: OutputColumn) -> Iterator[str]:
    attributes = column.attributes
    labels = [attributes.label or "", *chain(*attributes.value_labels.items())]
    for text in (column.name, *column.texts, *labels):
        if len(text.encode("utf-16-le")) > 2 * _MOST_CHARACTERS:
            yield f"{shown(text)}, which is over a cell's {_MOST_CHARACTERS:,} characters"


def _labels(columns: Sequence[OutputColumn]) -> Iterator[tuple[str, str | None, str]]:
    for column in columns:
        if column.attributes.label:
            yield column.name, None, column.attributes.label
        for code, label in column.attributes.value_labels.items():
            yield column.name, code, label


def _sheet(names: list[str], columns: list[pl.Series], styles: list[int]) -> Iterator[str]:
    rows = len(columns[0])
    # A date that is wider than its column shows as ####.
    widths = "".join(
        f'<col min="{k}" max="{k}" width="{min(50, max(21 if style else 12, len(name) + 3))}" '
        'customWidth="1"/>'
        for k, (name, style) in enumerate(zip(names, styles, strict=True), 1)
    )
    yield (
        f'<worksheet {_MAIN}><dimension ref="A1:{_letters(len(names) - 1)}{rows + 1}"/>'
        '<sheetViews><sheetView workbookViewId="0">'
        '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>'
        f"</sheetView></sheetViews><cols>{widths}</cols><sheetData>"
    )
    yield _rows([pl.Series([name]) for name in names], [_HEADER_STYLE] * len(names), 1)
    step = max(1, _CELLS_AT_ONCE // len(names))
    for start in range(0, rows, step):
        yield _rows([series.slice(start, step) for series in columns], styles, start + 2)
    yield "</sheetData></worksheet>"


def _rows(columns: list[pl.Series], styles: list[int], first: int) -> str:
    numbers = pl.int_range(first, first + len(columns[0]), eager=True).cast(pl.String)
    cells = {
        str(k): f'<c r="{_letters(k)}' + numbers + (f'" s="{style}"' if style else '"') + _cells(c)
        for k, (c, style) in enumerate(zip(columns, styles, strict=True))
    }
    frame = pl.DataFrame({"start": '<row r="' + numbers + '">'} | cells)
    rows = frame.select(pl.concat_str(pl.all(), ignore_nulls=True).str.join("</row>"))
    return f"{rows.item()}</row>"


def _cells(series: pl.Series) -> pl.Series:
    """Each cell's XML from its type on. Text is never a formula, a number or a link."""
    if series.dtype == pl.String:
        odd = series.filter(series.str.contains(f"[&<>\r{_CONTROLS}]|_x")).unique().to_list()
        text = series.replace(odd, [*map(_escaped, odd)]) if odd else series
        return ' t="inlineStr"><is><t xml:space="preserve">' + text + "</t></is></c>"
    if series.dtype == pl.Boolean:
        return ' t="b"><v>' + series.cast(pl.Int8).cast(pl.String) + "</v></c>"
    if series.dtype.is_temporal():
        days = _days(series)
        early = (days < _FIRST_DAY).fill_null(False)
        return (
            _cells(iso_text(series)).zip_with(early, _cells(days)) if early.any() else _cells(days)
        )
    return "><v>" + series.cast(pl.String) + "</v></c>"


def _escaped(text: str) -> str:
    return escape(_SPELT_OUT.sub(lambda odd: f"_x{ord(odd[0]):04X}_", text), {"\r": "&#13;"})


def _days(series: pl.Series) -> pl.Series:
    seconds = seconds_since(_EPOCH, series)
    return seconds // SECONDS_A_DAY if series.dtype == pl.Date else seconds / SECONDS_A_DAY


def _letters(position: int) -> str:
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


def _package(sheets: list[str], date_formats: list[str]) -> dict[str, str]:
    """Every part but the sheets, by its path."""
    numbers = range(1, len(sheets) + 1)
    parts = {f"worksheets/sheet{k}.xml": "worksheet" for k in numbers} | {"styles.xml": "styles"}
    types = "".join(
        f'<Override PartName="/xl/{path}" ContentType="{_PART_TYPE}.{kind}+xml"/>'
        for path, kind in ({"workbook.xml": "sheet.main"} | parts).items()
    )
    listed = "".join(
        f'<sheet name="{name}" sheetId="{k}" r:id="rId{k}"/>' for k, name in enumerate(sheets, 1)
    )
    return {
        "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        '<Default Extension="rels" '
        'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{types}</Types>',
        "_rels/.rels": _relationships({"xl/workbook.xml": "officeDocument"}),
        "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_RELATIONS}">'
        f"<bookViews><workbookView/></bookViews><sheets>{listed}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": _relationships(parts),
        "xl/styles.xml": _styles(date_formats),
    }


def _relationships(parts: dict[str, str]) -> str:
    listed = "".join(
        f'<Relationship Id="rId{k}" Type="{_RELATIONS}/{kind}" Target="{path}"/>'
        for k, (path, kind) in enumerate(parts.items(), 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{listed}</Relationships>'


def _styles(date_formats: list[str]) -> str:
    def group(tag: str, items: list[str]) -> str:
        return f'<{tag} count="{len(items)}">{"".join(items)}</{tag}>' if items else ""

    def style(number_format: int, font: int, rest: str = "") -> str:
        return f'<xf numFmtId="{number_format}" fontId="{font}" fillId="0" borderId="0"{rest}/>'

    own = dict(enumerate(date_formats, 164))  # lower numbers are built in
    formats = [f'<numFmt numFmtId="{k}" formatCode={quoteattr(code)}/>' for k, code in own.items()]
    fonts = [f'<font>{bold}<sz val="11"/><name val="Calibri"/></font>' for bold in ("", "<b/>")]
    fills = [f'<fill><patternFill patternType="{fill}"/></fill>' for fill in ("none", "gray125")]
    cells = [style(0, 0, ' xfId="0"'), style(0, 1, ' xfId="0" applyFont="1"')]
    cells += [style(k, 0, ' xfId="0" applyNumberFormat="1"') for k in own]
    groups = {
        "numFmts": formats,
        "fonts": fonts,
        "fills": fills,
        "borders": ["<border><left/><right/><top/><bottom/><diagonal/></border>"],
        "cellStyleXfs": [style(0, 0)],
        "cellXfs": cells,
        "cellStyles": ['<cellStyle name="Normal" xfId="0" builtinId="0"/>'],
    }
    return f"<styleSheet {_MAIN}>{''.join(map(group, groups, groups.values()))}</styleSheet>"
