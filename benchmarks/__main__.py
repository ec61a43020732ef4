"""`make benchmark`: speed and memory, beside a peer where there is one. Give names to run only those."""

import sys

from validation.common.measuring import run_scripts

SCRIPTS = """pair waiting floors kernels tracking restore motion nonlinear reading cleaning profiles lesions noddi
    bundles demo visits cohort group hcp"""

if __name__ == "__main__":
    sys.exit(run_scripts("benchmarks", sys.argv[1:] or SCRIPTS.split()))
