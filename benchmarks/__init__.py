"""How fast each part is, beside a peer. Run a script as `python -m benchmarks.NAME`."""

import validation  # noqa: F401  (prepares the environment)
