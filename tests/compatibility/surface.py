"""The public names of the client, the commands and the settings, and what would break their users.

A listing maps each name to its facts. A later release may add names, but none that a caller must
give to something that was there before.
"""

import inspect
import typing
from enum import EnumType

import typer
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

import cohortsmith
from cohortsmith import client
from cohortsmith.cli import app
from cohortsmith.commands.session import Exit
from cohortsmith.settings import Settings

_PROTOCOLS = ("__init__", "__enter__", "__exit__", "__iter__", "__next__")


def listing():
    found = {f"cohortsmith.{name}": {} for name in cohortsmith.__all__}
    for name in client.__all__:
        found |= _class(f"client.{name}", getattr(client, name))
    found |= _command("commands", typer.main.get_command(app))
    found |= {f"exit.{code.name}": {"code": code.value} for code in Exit}
    prefix = Settings.model_config["env_prefix"]
    for name, setting in Settings.model_fields.items():
        found[f"settings.{prefix}{name.upper()}"] = {"required": setting.is_required()}
    return to_jsonable_python(found | {"settings": {}})


def breaking_changes(old, new):
    faults = [f"{name} is gone" for name in old.keys() - new.keys()]
    for name, now in new.items():
        then = old.get(name, {})
        if now.get("required") and not then.get("required") and _owner(name) in old:
            faults.append(f"{name} is now required")
        for fact in then.keys() - {"required"}:
            if fact not in now or not _keeps(fact, then[fact], now[fact]):
                faults.append(f"{name} has another {fact}")
    return sorted(faults)


def _owner(name):
    return name.rpartition(".")[0]


def _keeps(fact, then, now):
    return set(then) <= set(now) if fact in ("base", "spelling", "choice") else then == now


def _class(name, kind):
    bases = [base.__name__ for base in kind.__mro__[1:] if _is_public(base)]
    found = {name: {"base": bases}}
    if issubclass(kind, BaseModel):
        found |= _fields(name, kind)
    for owner in reversed(kind.__mro__):
        if not owner.__module__.startswith("cohortsmith"):
            continue
        for member, value in vars(owner).items():
            if isinstance(value, property) and not member.startswith("_"):
                found[f"{name}.{member}"] = {"kind": "attribute"}
            elif inspect.isfunction(value) and (member in _PROTOCOLS or member[0] != "_"):
                found |= _function(f"{name}.{member}", getattr(kind, member))
    return found


def _is_public(kind):
    return kind in (Exception, BaseModel) or kind.__name__ in client.__all__


def _fields(name, record):
    """With those of the records that it holds."""
    found = {}
    for field, about in record.model_fields.items():
        found[f"{name}.{field}"] = {"kind": "attribute"}
        if not about.is_required():
            found[f"{name}.{field}"]["default"] = about.get_default(call_default_factory=True)
        for held in _records_in(about.annotation):
            found |= _fields(f"{name}.{field}", held)
    return found


def _records_in(annotation):
    if typing.get_origin(annotation) is None:
        is_record = inspect.isclass(annotation) and issubclass(annotation, BaseModel)
        return [annotation] if is_record else []
    return [record for part in typing.get_args(annotation) for record in _records_in(part)]


def _function(name, function):
    found = {name: {"kind": "method"}}
    for position, given in enumerate(list(inspect.signature(function).parameters.values())[1:]):
        if given.kind is given.VAR_POSITIONAL:
            continue
        if given.kind is given.VAR_KEYWORD:
            found |= _keywords(name, given.annotation)
            continue
        facts = {"required": True} if given.default is given.empty else {"default": given.default}
        if given.kind is not given.KEYWORD_ONLY:
            facts["position"] = position
        if given.kind is not given.POSITIONAL_ONLY:
            facts["keyword"] = True
        found[f"{name}.{given.name}"] = facts
    return found


def _keywords(name, annotation):
    if typing.get_origin(annotation) is not typing.Unpack:
        return {f"{name}.**": {}}
    (fields,) = typing.get_args(annotation)
    return {
        f"{name}.{key}": {"keyword": True, "required": key in fields.__required_keys__}
        for key in fields.__annotations__
    }


def _command(name, command):
    found, position = {name: {}}, 0
    for given in command.params:
        facts = {"required": given.required, "repeats": given.multiple}
        if not given.required:
            facts["default"] = given.default
        if isinstance(kind := given.type_descriptor.annotation, EnumType):
            facts["choice"] = [choice.value for choice in kind]
        if given.param_type_name == "argument":
            position += 1
            found[f"{name}.argument {position}"] = facts
        else:
            spellings = [*given.opts, *given.secondary_opts]
            found[f"{name}.{given.opts[0]}"] = facts | {
                "spelling": spellings,
                "flag": given.is_flag,
            }
    for word, inner in getattr(command, "commands", {}).items():
        found |= _command(f"{name}.{word}", inner)
    return found
