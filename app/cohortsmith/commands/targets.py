"""Where, and in which format, `synthesize` writes the table that it made from each file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cohortsmith.client import Dataset
from cohortsmith.client.streams import ENDINGS, suffix_of
from cohortsmith.commands.options import invalid

# The nearest that can be written, for those that can only be read.
_INSTEAD = {"sas7bdat": "xpt", "xls": "xlsx", "json": "ndjson"}
_COMPRESSED = (".gz", ".zip")
_HEAD_BYTES = 2**16  # Dataset-JSON says what it is before its rows


@dataclass(frozen=True)
class Target:
    """`change` says how it differs from the format of its input."""

    stem: str
    format: str
    change: str | None = None

    @property
    def name(self) -> str:
        return f"{self.stem}.{suffix_of(self.format)}"


def check_folder(folder: Path, inputs: Sequence[Path]) -> None:
    """Before any work. A link to an input counts, since writing would follow it."""
    if folder.exists() and not folder.is_dir():
        raise invalid(f"--out takes a folder, and {folder} is a file.")
    for each in folder.iterdir() if folder.exists() else ():
        if each.exists() and any(each.samefile(file) for file in inputs):
            raise invalid(
                f"{folder} holds the input {each.name}, which could be overwritten or mistaken "
                "for a synthetic file. Give --out a folder of its own."
            )


def plan_targets(
    tables: Mapping[str, tuple[Path, Dataset]], format: str | None
) -> dict[str, Target]:
    """Each is named as its input, or as its table where two inputs have one name."""
    stems = {table: _stem(file) for table, (file, _) in tables.items()}
    counts = Counter(stem.casefold() for stem in stems.values())
    if max(counts.values()) > 1:
        stems = {table: table for table in tables}
    return {
        table: Target(stems[table], format) if format else _like(stems[table], file, dataset)
        for table, (file, dataset) in tables.items()
    }


def _stem(file: Path) -> str:
    return Path(file.stem).stem if file.suffix.lower() in _COMPRESSED else file.stem


def _like(stem: str, file: Path, dataset: Dataset) -> Target:
    source = dataset.source
    format = source["format"]
    if format in ("json", "ndjson") and _is_dataset_json(file):
        return Target(stem, "dataset-json", "it is one JSON object" if format == "ndjson" else None)
    if format not in ENDINGS:
        instead = _INSTEAD.get(format, "parquet")
        return Target(stem, instead, f"it is {instead}, since {format} cannot be written")
    changes = ["is not compressed"] if source.get("compression") else []
    if format == "csv" and (source.get("delimiter") != "," or source.get("decimal") == ","):
        changes.append("has commas between fields, and decimal points")
    if format == "csv" and not (source.get("encoding") or "utf-8").startswith("utf-8"):
        changes.append("is UTF-8")
    return Target(stem, format, f"it {' and '.join(changes)}" if changes else None)


def _is_dataset_json(file: Path) -> bool:
    if not file.is_file():  # a pipe has been read already
        return False
    with file.open("rb") as opened:
        return b'"datasetJSONVersion"' in opened.read(_HEAD_BYTES)
