"""Commands for models, archives and jobs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cohortsmith.client import Job, Rule, Version
from cohortsmith.commands.options import AsJson, Ref, Timeout, invalid
from cohortsmith.commands.output import cell, note, print_json, print_made, print_table, warn
from cohortsmith.commands.privacy import Draft, guarantee
from cohortsmith.commands.session import Key, Url, connected, finished


def models(
    ref: Annotated[str | None, typer.Argument(help="Show this version's study and rules.")] = None,
    versions: Annotated[bool, typer.Option("--versions", help="List its versions.")] = False,
    alias: Annotated[str | None, typer.Option(help="Point this alias at it.")] = None,
    delete: Annotated[
        bool, typer.Option("--delete", help="Delete the version NAME@3, or the alias NAME@ALIAS.")
    ] = False,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
    publish: Annotated[bool, typer.Option("--publish", help="Show this draft to guests.")] = False,
) -> None:
    """List models, or show, alias, publish or delete a version."""
    with connected(url, key) as client:
        if versions + delete + publish + (alias is not None) > (ref is not None):
            raise invalid(
                "Name a model, and give one of --versions, --alias, --publish and --delete."
            )
        name, _, tag = (ref or "").partition("@")
        if ref is None:
            found = client.models()
            rows = [{"model": m.name, "newest": m.version, "aliases": m.aliases} for m in found]
            _print(found, rows, as_json)
        elif delete and tag[:1].isalpha():
            client.delete_alias(name, tag)
        elif delete:
            client.delete_version(ref)
        elif versions:
            history = client.versions(name)
            _print(history, list(map(_summary, history)), as_json)
        else:
            show = client.publish if publish else client.version
            version = show(ref) if alias is None else client.set_alias(ref, alias)
            assumed = " ".join(each["detail"] for each in version.privacy.get("assumptions") or [])
            protects = {"protection": version.privacy.get("statement"), "assumed": assumed}
            facts = (_summary(version) | protects | version.study).items()
            _print(version, [{"field": k, "value": cell(v)} for k, v in facts if cell(v)], as_json)
            if version.rules and not as_json:
                print()
                print_table(list(map(_rule_row, version.rules)))
            warn(version.warnings)


def export(
    ref: Ref,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: NAME-VERSION.zip.")
    ] = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Write a version as one file, and print its path."""
    with connected(url, key) as client:
        version = client.version(ref)
        output = output or Path(Path(f"{version.name}-{version.version}.zip").name)
        written = client.export_version(version, output)
        if written.privacy_scope != "full":
            note("warning: The archive can reveal the rows that it was fitted to.")
        print_made(dict(written) | {"path": str(output)}, str(output), as_json)


def import_(
    archive: Annotated[Path, typer.Argument(help="What `export` wrote.")],
    model: Annotated[str, typer.Option(help="The name that gets a new version.")],
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
    draft: Draft = None,
) -> None:
    """Add an exported version to this server, and print its ref."""
    with connected(url, key) as client:
        version = client.import_version(archive, model, draft=bool(draft))
        print_made(version, version.ref, as_json)


def jobs(
    id: Annotated[str | None, typer.Argument(help="Show this one.")] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Follow it to its end.")] = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Cancel it.")] = False,
    state: Annotated[
        str | None, typer.Option(help="queued, running, succeeded, failed or cancelled.")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="How many to list.")] = 20,
    timeout: Timeout = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """List the newest jobs, or show, follow or cancel one."""
    with connected(url, key) as client:
        if wait + cancel > (id is not None):
            raise invalid("Name a job, and give either --wait or --cancel.")
        if id is None:
            found = client.jobs(state=state, limit=limit)
            _print(found, list(map(_job_row, found)), as_json)
            return
        job = client.cancel(id) if cancel else client.job(id)
        job = finished(client, job, timeout) if wait else job
        _print(job, [_job_row(job)], as_json)


def _print(answer: object, rows: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json(answer)
    else:
        print_table(rows)


def _summary(version: Version) -> dict[str, Any]:
    return {
        "version": version.ref,
        "aliases": version.aliases,
        "draft": "yes" if version.draft else None,
        "created": version.created_at,
        "parent": version.lineage.get("parent"),
        "subjects": version.lineage.get("subjects_used"),
        "privacy": guarantee(version),
        "description": version.description,
    }


def _rule_row(rule: Rule) -> dict[str, Any]:
    return {
        "kind": rule.kind,
        "source": "declared" if rule.declared else "found",
        "kept": "yes" if rule.kept else "no",
        "rule": rule.text if rule.kept else f"{rule.text} {rule.reason or ''}",
    }


def _job_row(job: Job) -> dict[str, Any]:
    return {
        "id": job.id,
        "kind": job.kind,
        "state": job.state,
        "progress": None if job.has_ended else f"{job.progress:.0%} {job.stage}",
        "created": job.created_at,
        "result": job.error.detail if job.error else (job.result or {}).get("model"),
    }
