"""Progress bars."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, and yield the function that sets it to a share between 0 and 1.

    A first Ctrl-C is raised from the next call of that function, where the work is in a whole state.
    A second one is raised at once.
    """
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        if interrupted:
            raise KeyboardInterrupt
        interrupted = True

    def advance(share: float) -> None:
        nonlocal interrupted
        if interrupted:
            interrupted = False
            raise KeyboardInterrupt
        bar.update(task, completed=share)

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(title), total=1.0)
        before = signal.signal(signal.SIGINT, interrupt)
        try:
            yield advance
        finally:
            signal.signal(signal.SIGINT, before)
    if interrupted:
        raise KeyboardInterrupt
