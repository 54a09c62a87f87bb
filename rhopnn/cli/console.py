"""What every command shares: results on stdout, all else on stderr, and the exit codes."""

import functools
import json
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import click

from rhopnn.runs.json_values import without_nan
from rhopnn_runtime.errors import InputError, RhopnnError, RhopnnWarning, without_secrets
from rhopnn_runtime.text import one_line

FAILED, BAD_INPUT = 1, 2
Outcome = dict[str, Any]


def send_event(event: dict[str, Any]) -> None:
    sys.stderr.write(json.dumps(event) + "\n")  # in one piece, since threads may share stderr
    sys.stderr.flush()


def say_error(message: object) -> None:
    context, message = click.get_current_context(silent=True), without_secrets(str(message))
    if context and context.params.get("progress_json"):
        send_event({"event": "error", "message": one_line(message)})
    else:
        click.echo(f"rhopnn: error: {one_line(message)}", err=True)


def _stop(number: int, frame: object) -> None:
    raise KeyboardInterrupt(number)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 128 + (error.args[0] if error.args else signal.SIGINT)
    if isinstance(error, RhopnnError):
        return str(error), BAD_INPUT if isinstance(error, InputError) else FAILED
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); cut the job down with --bounds", FAILED
    if isinstance(error, OSError):
        return str(error), FAILED
    return f"{type(error).__name__}: {error} (run with -v for the traceback)", FAILED


def command(
    show: Callable[[Outcome], None],
) -> Callable[[Callable[..., Outcome]], Callable[..., None]]:
    """Adds --json, --progress-json, -q and -v to a function that returns its result. `show` prints
    that for people.

    The function gets `progress`, and fails the command by returning a false `ok`.
    """

    def decorate(function: Callable[..., Outcome]) -> Callable[..., None]:
        @click.option(
            "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
        )
        @click.option(
            "--progress-json", is_flag=True, help="Send progress to stderr as lines of JSON."
        )
        @click.option("-q", "--quiet", is_flag=True, help="No progress, warnings or summary.")
        @click.option("-v", "--verbose", is_flag=True, help="Say more, with tracebacks.")
        @functools.wraps(function)
        def run(
            as_json: bool, progress_json: bool, quiet: bool, verbose: bool, **arguments: Any
        ) -> None:
            noted: list[str] = []

            def note(message: object, category: type[Warning], *_: object, **__: object) -> None:
                if (issubclass(category, RhopnnWarning) or verbose) and one_line(
                    message
                ) not in noted:
                    noted.append(one_line(message))
                    if progress_json:
                        send_event({"event": "warning", "message": noted[-1]})
                    elif not quiet:
                        print(f"rhopnn: warning: {noted[-1]}", file=sys.stderr)

            if verbose:
                logging.basicConfig(format="%(name)s: %(message)s")
                logging.getLogger("rhopnn").setLevel(logging.INFO)
            before = signal.signal(signal.SIGTERM, _stop)
            try:
                # Whatever a library prints must not end up among the results.
                with warnings.catch_warnings(), redirect_stdout(sys.stderr):
                    warnings.simplefilter("always", RhopnnWarning)
                    warnings.showwarning = note
                    bars = False if quiet else None
                    outcome = function(progress=send_event if progress_json else bars, **arguments)
            except (Exception, KeyboardInterrupt) as error:
                if verbose:
                    sys.stderr.write(without_secrets(traceback.format_exc()))
                message, code = _explain(error)
                if "resume" in arguments and isinstance(error, KeyboardInterrupt | OSError):
                    message += "; run again with --resume to continue"
                say_error(message)
                sys.exit(code)
            finally:
                signal.signal(signal.SIGTERM, before)
            if progress_json:
                send_event({"event": "done", "fraction": 1.0})
            if as_json:
                click.echo(
                    json.dumps(without_nan({**outcome, "warnings": noted}), default=os.fspath)
                )
            elif not quiet:
                show(outcome)
            sys.exit(0 if outcome.get("ok", True) else FAILED)

        return run

    return decorate
