"""Progress bars. A user's text is never read as markup."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal. Elsewhere, a line for each finished task."""
    console = Console()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    bars = Progress(*columns, TimeElapsedColumn(), console=console, transient=True)
    tasks: dict[bool, TaskID] = {}

    def show(task: str, done: int, total: int) -> None:
        outer = task in ("points", "epochs")
        if not console.is_terminal:
            if (done and total > 1) if outer else done == total:
                console.print(Text(f"{task}: {done}/{total}" if outer else f"{task}: done"))
            return
        bars.start()
        if outer not in tasks:
            tasks[outer] = bars.add_task(task, visible=not outer or total > 1)
        bars.update(tasks[outer], description=task, completed=done, total=total)

    try:
        yield show
    finally:
        if tasks:
            bars.stop()
