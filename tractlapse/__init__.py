"""Longitudinal diffusion MRI: which white-matter pathways changed, by how much, and how far to trust that.

The names in `__all__` and the command line are the public interface. Submodules may change in any release.
"""

from tractlapse.api import PairResult, compare_bundles, compare_profiles, compare_with_controls, read_pair, run_pair
from tractlapse.errors import InputError, QualityStop, TractlapseError
from tractlapse.moved import keep_old_paths
from tractlapse.version import VERSION as __version__

__all__ = [
    "InputError",
    "PairResult",
    "QualityStop",
    "TractlapseError",
    "__version__",
    "compare_bundles",
    "compare_profiles",
    "compare_with_controls",
    "read_pair",
    "run_pair",
]

keep_old_paths()
