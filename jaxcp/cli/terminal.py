"""Results go to standard output, and everything else to standard error."""

import json
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from jaxcp.cli.parsing import seconds

_COMPILING = "/jax/core/compile/backend_compile_duration"
_QUIET_SECONDS = 1.0  # a program from the cache loads in less


def say(message: str) -> None:
    """Print a remark for the user."""
    print(message, file=sys.stderr, flush=True)


def announce_compiling() -> None:
    """From now on, say so the first time that a program takes long to compile."""
    from jax import monitoring

    timer, said = None, threading.Event()

    def announce() -> None:
        said.set()
        say("Compiling for this setting. That takes some seconds, or longer for a large one.")

    def on_start(event: str, *_: Any, **__: Any) -> None:
        nonlocal timer
        if event == _COMPILING and timer is None and not said.is_set():
            (timer := threading.Timer(_QUIET_SECONDS, announce)).start()

    def on_end(event: str, *_: Any, **__: Any) -> None:
        nonlocal timer
        if event == _COMPILING and (running := timer):
            running.cancel()
            timer = None

    monitoring.register_scalar_listener(on_start)
    monitoring.register_event_duration_secs_listener(on_end)


def print_json(record: Mapping[str, Any]) -> None:
    """Print one object on one line."""
    print(json.dumps(record, allow_nan=False), flush=True)


@contextmanager
def progress_bar(text: str) -> Iterator[Callable[[str, float | None], None]]:
    """Yields `update(text, share done)`. In a log file, it writes a line each half minute."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console, last_line = Console(stderr=True), time.monotonic()
    console.quiet = not console.is_terminal  # older rich ends a disabled bar with a blank line
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(text, total=None)

        def update(text: str, share: float | None) -> None:
            nonlocal last_line
            bar.update(
                task,
                description=text,
                total=None if share is None else 1.0001,
                completed=share or 0,
            )
            # A remark without progress may be out of date by the time that it is read.
            if share is not None and not console.is_terminal and time.monotonic() - last_line > 30:
                say(text)
                last_line = time.monotonic()

        yield update


TimeLimit = Annotated[str | None, typer.Option(help="Stop the command after 90s, 30m, 12h, ...")]


@contextmanager
def on_signals(handler: Any) -> Iterator[None]:
    """Give Ctrl-C and SIGTERM to `handler` meanwhile."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, handler) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def until_stopped(time_limit: str | None, saved: bool) -> Iterator[Callable[[], bool]]:
    """Yields whether Ctrl-C, SIGTERM or the time limit has come. A second signal acts at once."""
    from jaxcp.backend.hosts import most_of_hosts

    limit = math.inf if time_limit is None else seconds(time_limit, "--time-limit")
    deadline, received = time.monotonic() + limit, 0

    def note(number: int, _: object) -> None:
        nonlocal received
        if received:
            raise KeyboardInterrupt
        received = number

    def stops() -> bool:
        return bool(received) or time.monotonic() > deadline

    with on_signals(note):
        yield stops
        # All hosts of a job end alike, whichever of them got the signal.
        stopped, number = most_of_hosts(stops()), most_of_hosts(received)
    if stopped or number:
        advice = (
            "Run the same command again to resume" if saved else "With --out, a run can be resumed"
        )
        say(f"{'Stopped' if number else 'The time limit was reached'}. {advice}.")
    if number:
        raise typer.Exit(128 + number)
