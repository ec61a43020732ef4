"""Longitudinal diffusion MRI: which white-matter pathways changed, by how much, and how far to trust that.

The command line, and the names in `__all__` here and in `tractlapse.interfaces`, are the public interface.
"""

from tractlapse.api import PairResult, compare_bundles, compare_profiles, compare_with_controls, read_pair, run_pair
from tractlapse.api.studies import StudyResult, read_study, run_study
from tractlapse.core.errors import InputError, QualityStop, TractlapseError
from tractlapse.core.version import VERSION as __version__
from tractlapse.moved import keep_old_paths, moved_names

__all__ = [
    "InputError",
    "PairResult",
    "QualityStop",
    "StudyResult",
    "TractlapseError",
    "__version__",
    "compare_bundles",
    "compare_profiles",
    "compare_with_controls",
    "read_pair",
    "read_study",
    "run_pair",
    "run_study",
]

keep_old_paths()
__getattr__ = moved_names(__name__)
