"""The command line. Each command is one call of the Python API."""

import atexit
import gc
import sys

import click

from rhopnn.cli.commands import cli
from rhopnn.cli.console import say_error, send_event
from rhopnn_runtime.errors import without_secrets


def main() -> None:
    atexit.register(gc.freeze)  # Python's last search for garbage takes most of a second with torch
    gc.set_threshold(20_000)  # and the searches while importing take a quarter of that time
    if sys.argv[1:2] == ["rhopnn"]:  # CWL puts its whole command after an image's entry point
        del sys.argv[1]
    try:
        sys.exit(cli.main(prog_name="rhopnn", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        if "--progress-json" in sys.argv:
            send_event({"event": "error", "message": without_secrets(error.format_message())})
        else:
            say_error(error.format_message())
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(130)
