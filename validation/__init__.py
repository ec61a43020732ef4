"""How right each method is, against a known truth. Run a script as `python -m validation.NAME`."""

import sys
from pathlib import Path

from tractlapse.cli.environment import prepare_environment

# The BLAS threads must be capped before a script loads numpy, and the shared folder must stay as it is.
prepare_environment()
sys.path.append(str(Path(__file__).resolve().parents[2] / "shared/checks"))
sys.dont_write_bytecode = True
