"""Progress bars, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Show = Callable[[str, float | None], None]


def printable(text: object) -> str:
    """Control characters are spelled out, so that no name or level can drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Show]:
    """Gives `show(what, share_done)`. None wants a bar only where somebody is watching."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeElapsedColumn,
    )

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter if wanted is None else wanted):
        yield lambda what, done: None
        return
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns,
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=console.is_terminal,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=None)

        def show(what: str, done: float | None) -> None:
            total = None if done is None else 1
            bar.update(task, description=printable(what), completed=done, total=total)

        yield show
