"""A progress bar in PyMC's manner, for a terminal or a notebook."""

import time
from typing import Any, Self

from rich import progress
from rich.console import Console
from rich.table import Column

_NOTEBOOK_INTERVAL = 0.25


class ProgressBar:
    """Use as a context manager. With `total=None` the bar pulses, and shows the count alone."""

    def __init__(self, title: str, total: int | None, *, unit: str, enabled: bool = True) -> None:
        console = Console(stderr=True)
        count = "{task.completed:,.0f}" + ("" if total is None else f"/{total:,}")
        self._bar = progress.Progress(
            progress.TextColumn(title, markup=False),
            progress.BarColumn(bar_width=20, complete_style="#1764f4", finished_style="#1764f4"),
            progress.TextColumn(f"{count} {unit}"),
            progress.TimeElapsedColumn(),
            # The status holds users' names, which must not be read as markup.
            progress.TextColumn(
                "{task.fields[status]}", markup=False, table_column=Column(overflow="fold")
            ),
            console=console,
            # rich's live display needs ipywidgets in a notebook; an updated output does not.
            disable=not enabled or console.is_jupyter,
        )
        self._task = self._bar.add_task(title, total=total, status="")
        self._in_notebook = enabled and console.is_jupyter
        self._output: Any = None
        self._shown_at = 0.0

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        (task,) = self._bar.tasks
        self._bar.update(self._task, total=task.total or max(task.completed, 1))
        if self._in_notebook:
            self._show()
        elif not self._bar.disable:
            self._bar.stop()

    def update(self, completed: int, status: str = "") -> None:
        self._bar.update(self._task, completed=completed, status=status)
        if self._in_notebook and time.monotonic() - self._shown_at > _NOTEBOOK_INTERVAL:
            self._show()

    def tick(self) -> None:
        self.update(int(self._bar.tasks[0].completed) + 1)

    def _show(self) -> None:
        from IPython.display import display

        table = self._bar.make_tasks_table(self._bar.tasks)
        if self._output is None:
            self._output = display(table, display_id=True)
        else:
            self._output.update(table)
        self._shown_at = time.monotonic()
