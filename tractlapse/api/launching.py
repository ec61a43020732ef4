"""Running the command from Python, in a process that the caller's state cannot affect."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from tractlapse.core.errors import _RECEIPT, InputError, QualityStop, TractlapseError


def launch(
    arguments: Sequence[str], options: Mapping[str, object], receipt: Path | None = None
) -> tuple[int, str, str]:
    """The exit status, standard output and standard error. A run that reaches its end makes the file `receipt`."""
    command = [sys.executable, "-P", "-m", "tractlapse.cli", *arguments]
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, list | tuple):
            command += [flag, *map(str, value)] if value else []
        elif value is not None and value is not False:
            command.append(flag if value is True else f"{flag}={value}")
    environment = os.environ | ({_RECEIPT: str(receipt)} if receipt else {})
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            said, complaint = process.communicate()
        except KeyboardInterrupt:
            if process.poll() is None:  # it must have time to cancel its jobs on a cluster
                process.send_signal(signal.SIGINT)
            process.communicate()
            raise
    return process.returncode, said, complaint.strip()


def error_of(status: int, message: str) -> TractlapseError:
    return {2: InputError, 3: QualityStop}.get(status, TractlapseError)(message or f"Ended with status {status}.")
