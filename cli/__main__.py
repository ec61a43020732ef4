"""`python -m tractlapse.cli`."""

import sys

from tractlapse.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
