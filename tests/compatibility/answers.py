"""A server's answers as they are frozen, and how a later one is compared with them."""

import json
from datetime import datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest


def answer(api, request):
    """A request is a path to get, or a path, a space and the JSON to post to it."""
    path, _, content = request.partition(" ")
    response = api.post(path, content=content) if content else api.get(path)
    assert response.status_code == 200, (request, response.text)
    if "ndjson" in response.headers["content-type"]:
        return [json.loads(line) for line in response.text.splitlines()]
    if "arrow" in response.headers["content-type"]:
        # A list, so that the columns' number, order and types are kept too.
        table = pa.ipc.open_stream(response.content).read_all()
        columns = [[f.name, str(f.type), table[f.name].to_pylist()] for f in table.schema]
        return json.loads(json.dumps(columns, default=str))
    return response.json()


def assert_holds(now, then, where):
    """Fields may have been added. Numbers may differ as float32 does between processors."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert name in now, f"{where}.{name}"
            assert_holds(now[name], value, f"{where}.{name}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for position, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}[{position}]")
    else:
        assert now == (pytest.approx(then, 1e-4, 1e-4) if isinstance(then, float) else then), where


def assert_same_rows(now, then, where):
    """For Arrow answers. On another processor, one value may be rounded the other way."""
    assert [(*column[:2], len(column[2])) for column in now] == [
        (*column[:2], len(column[2])) for column in then
    ], where
    has_flipped = False
    for (name, kind, values), (*_, frozen) in zip(now, then, strict=True):
        for row, (value, was) in enumerate(zip(values, frozen, strict=True)):
            place = f"{where} {name}[{row}]"
            if value == was:
                continue
            if kind.startswith("timestamp") and value and was:
                # float32 cannot tell the seconds of a year apart.
                gap = datetime.fromisoformat(value) - datetime.fromisoformat(was)
                assert abs(gap) <= timedelta(seconds=10), place
            elif not has_flipped and _is_next_to(value, was, frozen):
                has_flipped = True
            else:
                assert_holds(value, was, place)


def _is_next_to(value, was, column):
    """Whether they differ by one in the column's last decimal."""
    if not (isinstance(value, float) and isinstance(was, float)):
        return False
    last = min(Decimal(str(each)).as_tuple().exponent for each in column if each is not None)
    return abs(Decimal(str(value)) - Decimal(str(was))) == Decimal(10) ** last
