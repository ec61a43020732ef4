"""The entry point: turns errors into one message and an exit status."""

import signal
import sys
import traceback
from collections.abc import Sequence

from tractlapse.cli.environment import prepare_environment
from tractlapse.cli.parser import parse
from tractlapse.cli.stats import run_stats
from tractlapse.core.errors import TractlapseError
from tractlapse.core.imports import imports_uncollected

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    verbose = bool({"-v", "--verbose"} & set(arguments))
    prepare_environment()
    # Slurm ends a job with SIGTERM; treat it as Ctrl-C, so that workers end too.
    for interruption in (signal.SIGINT, signal.SIGTERM):
        signal.signal(interruption, signal.default_int_handler)
    try:
        if arguments and arguments[0] == "stats" and not {"participant", "group"} & set(arguments[2:3]):
            return run_stats(arguments[1:])
        given, settings = parse(arguments)
        with imports_uncollected():
            from tractlapse.cli.commands import dispatch  # slow, and --help does not need it

        return dispatch(given, settings)
    except KeyboardInterrupt:
        print("tractlapse: interrupted. The same command goes on from the last finished step.", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if verbose:
            traceback.print_exc()
        print(f"tractlapse: {_explain(error)}", file=sys.stderr)
        return error.exit_status if isinstance(error, TractlapseError) else 1


def _explain(error: Exception) -> str:
    if isinstance(error, TractlapseError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the folder's permissions and free space, then run the same command again."
    return f"{type(error).__name__}: {error}. Run again with -v for the traceback."
