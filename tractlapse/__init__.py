"""Longitudinal diffusion MRI: which white-matter pathways changed, by how much, and how far to trust that.

The command line, and the names in `__all__` here and in `tractlapse.interfaces`, are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tractlapse.api import PairResult, compare_bundles, compare_profiles, compare_with_controls, read_pair, run_pair
from tractlapse.api.studies import StudyResult, read_study, run_study
from tractlapse.core.errors import InputError, QualityStop, TractlapseError
from tractlapse.core.version import VERSION as __version__
from tractlapse.moved import keep_old_paths, moved_names

if TYPE_CHECKING:
    from tractlapse.api._bundles import BundleResult, profile_bundles, track_bundles
    from tractlapse.api._change import ChangeResult, detect_change
    from tractlapse.api._difference import DifferenceResult, track_difference
    from tractlapse.api._dwi import DWI
    from tractlapse.api._lesions import LesionResult, profile_lesions
    from tractlapse.api._maps import MapsResult, compare_maps
    from tractlapse.api._models import SpinDistributions, fit_noddi, reconstruct
    from tractlapse.api._scans import CorrectedDWI, Registration, check_quality, correct, register

# These need numpy, so they are imported on first use, and `--help` answers at once.
_IN_MEMORY = {
    "_dwi": ("DWI",),
    "_scans": ("CorrectedDWI", "Registration", "check_quality", "correct", "register"),
    "_models": ("SpinDistributions", "fit_noddi", "reconstruct"),
    "_change": ("ChangeResult", "detect_change"),
    "_difference": ("DifferenceResult", "track_difference"),
    "_bundles": ("BundleResult", "profile_bundles", "track_bundles"),
    "_maps": ("MapsResult", "compare_maps"),
    "_lesions": ("LesionResult", "profile_lesions"),
}
__all__ = [
    "DWI",
    "BundleResult",
    "ChangeResult",
    "CorrectedDWI",
    "DifferenceResult",
    "InputError",
    "LesionResult",
    "MapsResult",
    "PairResult",
    "QualityStop",
    "Registration",
    "SpinDistributions",
    "StudyResult",
    "TractlapseError",
    "__version__",
    "check_quality",
    "compare_bundles",
    "compare_maps",
    "compare_profiles",
    "compare_with_controls",
    "correct",
    "detect_change",
    "fit_noddi",
    "profile_bundles",
    "profile_lesions",
    "read_pair",
    "read_study",
    "reconstruct",
    "register",
    "run_pair",
    "run_study",
    "track_bundles",
    "track_difference",
]


def __getattr__(name: str) -> Any:
    for module, names in _IN_MEMORY.items():
        if name in names:
            return getattr(importlib.import_module(f"tractlapse.api.{module}"), name)
    return moved_names(__name__, stacklevel=4)(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


keep_old_paths()
