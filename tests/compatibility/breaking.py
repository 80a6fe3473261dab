"""Finds what a new OpenAPI document would break in a client written against an old one.

A request may come to accept more, and a response may come to promise more. Not the reverse.
"""

_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")


def breaking_changes(old, new):
    return list(_Comparison(old, new).operations())


class _Comparison:
    def __init__(self, old, new):
        self._old, self._new, self._open = old, new, set()

    def operations(self):
        for path, methods in self._old["paths"].items():
            for method, old in methods.items():
                where = f"{method.upper()} {path}"
                if (new := self._new["paths"].get(path, {}).get(method)) is None:
                    yield f"{where} is gone"
                    continue
                if old.get("operationId") != new.get("operationId"):
                    yield f"{where} has another operationId"
                yield from self._schema(_inputs(old), _inputs(new), where, sent=True)
                yield from self._content(
                    old.get("requestBody"), new.get("requestBody"), where, True
                )
                for status, response in old["responses"].items():
                    if (now := new["responses"].get(status)) is None:
                        yield f"{where} no longer answers {status}"
                    else:
                        yield from self._content(response, now, f"{where} {status}", False)

    def _content(self, old, new, where, sent):
        old, new = old or {}, new or {}
        if new.get("required") and not old.get("required"):
            yield f"{where} now requires a body"
        for media, was in old.get("content", {}).items():
            if (now := new.get("content", {}).get(media)) is None:
                yield f"{where} has lost {media}"
            else:
                yield from self._schema(was.get("schema", {}), now.get("schema", {}), where, sent)

    def _schema(self, old, new, where, sent):
        """`sent` is true of what a client sends, and false of what it reads."""
        pair = (old.get("$ref"), new.get("$ref"), sent)
        if pair in self._open:
            return  # a schema that holds itself
        if sent and "default" in old and old["default"] != new.get("default") and _plain(old):
            yield f"{where} has another default"
        olds, news = _choices(self._old, old), _choices(self._new, new)
        self._open |= {pair} if pair[0] and pair[1] else set()
        for one in olds if sent else news:
            faults = [
                list(self._choice(*((one, other) if sent else (other, one)), where, sent))
                for other in (news if sent else olds)
            ]
            yield from min(faults, key=lambda found: (any("type" in f for f in found), len(found)))
        self._open.discard(pair)

    def _choice(self, old, new, where, sent):
        narrow, wide = (old, new) if sent else (new, old)
        kinds = (narrow.get("type"), wide.get("type"))
        if kinds[1] not in (None, kinds[0]) and kinds != ("integer", "number"):
            yield f"{where} has another type"
            return
        if sent:
            yield from _tightened(old, new, where)
        for name in set(wide.get("required", [])) - set(narrow.get("required", [])):
            yield f"{where}.{name} is {'now required' if sent else 'no longer always there'}"
        for name, was in old.get("properties", {}).items():
            if (now := new.get("properties", {}).get(name)) is None:
                yield f"{where}.{name} is gone"
            else:
                yield from self._schema(was, now, f"{where}.{name}", sent)
        for part in ("items", "additionalProperties"):
            was, now = (s.get(part) if isinstance(s.get(part), dict) else {} for s in (old, new))
            if was or now:
                yield from self._schema(was, now, f"{where}[]", sent)


def _plain(schema):
    """An object's default grows with its fields, each of which has a default of its own."""
    return not isinstance(schema["default"], dict)


def _tightened(old, new, where):
    if (now := _values(new)) and not (_values(old) and _values(old) <= now):
        yield f"{where} accepts fewer values"
    for bound in (*_UPPER, *_LOWER):
        sign = 1 if bound in _UPPER else -1
        if bound in new and (bound not in old or sign * new[bound] < sign * old[bound]):
            yield f"{where} has a tighter {bound}"
    if new.get("pattern") not in (None, old.get("pattern")):
        yield f"{where} has another pattern"


def _values(schema):
    return {schema["const"]} if "const" in schema else set(schema.get("enum", []))


def _choices(document, schema):
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return _choices(document, document["components"]["schemas"][name])
    members = schema.get("anyOf") or schema.get("oneOf")
    return [c for member in members for c in _choices(document, member)] if members else [schema]


def _inputs(operation):
    """Its parameters, as the fields of one object."""
    named = {f"{p['in']}.{p['name']}": p for p in operation.get("parameters", [])}
    return {
        "properties": {name: p["schema"] for name, p in named.items()},
        "required": [name for name, p in named.items() if p.get("required")],
    }
