"""`make validate`: how often each method is right. Give names to run only those."""

import sys
from pathlib import Path

from validation.common.measuring import run_scripts

if __name__ == "__main__":
    sys.exit(
        run_scripts("validation", sys.argv[1:] or sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py")))
    )
