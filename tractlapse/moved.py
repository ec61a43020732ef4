"""Where released modules and names went. Their old paths still import, with a `DeprecationWarning`."""

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old path to new, below `tractlapse`. A path with a colon is one name that left a module which still exists.
MOVED = {
    "io.corrected": "preprocess.files",
    "io.lesion_masks": "io.masks",
    "io.lesion_tracts": "lesions.tract_files",
    "models.tensor_files": "registration.tensor_files",
    "preprocess.mask": "masking",
    "report.bundles": "bundles.report",
    "report.bundles_group": "bundles.group_report",
    "report.differential": "differential.report",
    "report.differential_group": "differential.group_report",
    "report.dispersion": "dispersion.report",
    "report.findings": "differential.pictures",
    "report.lesions": "lesions.report",
    "report.lesions_group": "lesions.group_report",
    "report.profiles": "profiles.report",
    "report.profiles_group": "profiles.group_report",
    "stats.lesions": "lesions.statistics",
    "stats.methods": "bundles.methods",
    "tracking.streamlines": "streamlines",
    "workflows.graph": "workflows.engine.graph",
    "workflows.members": "workflows.engine.members",
    "workflows.node": "workflows.engine.node",
    "workflows.preflight": "workflows.engine.preflight",
    "workflows.provenance": "workflows.engine.provenance",
    "workflows.pydra_adapter": "workflows.engine.pydra_adapter",
    "workflows.reports": "workflows.engine.reports",
    "workflows.resources": "workflows.engine.resources",
    "workflows.scheduler": "workflows.engine.scheduler",
    "lesions.outlines:outline_shares": "lesions.fixed_outline",
    "lesions.pairs:Pairs": "lesions.fixed_outline",
    "lesions.pairs:pair_up": "lesions.fixed_outline",
    "lesions.profiles:unblurred": "lesions.fixed_outline",
    "lesions.tracking:track_around": "lesions.fixed_outline",
    "report.wording:HEADLINES": "differential.wording",
    "report.wording:SMALLEST_FDR": "differential.wording",
    "report.wording:format_fdr": "differential.wording",
    "workflows.cohort:STEP_COLUMNS": "workflows.engine.session",
    "workflows.cohort:SUBJECTS_A_CORE": "workflows.engine.session",
    "workflows.cohort:SUBJECTS_ON_A_CLUSTER": "workflows.engine.session",
    "workflows.engine:Engine": "workflows.engine.running",
    "workflows.engine:FULL_DISK_BYTES": "workflows.engine.running",
    "workflows.engine:NIPYPE_SETTINGS": "workflows.engine.running",
    "workflows.engine:STEPS_FOLDER": "workflows.engine.running",
    "workflows.engine:StepOutcome": "workflows.engine.running",
}
PACKAGE = "tractlapse."


class OldPaths:
    """An import hook that answers only for the modules in `MOVED`, with the very module that replaced each."""

    @classmethod
    def find_spec(cls, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        known = name.startswith(PACKAGE) and name.removeprefix(PACKAGE) in MOVED
        return importlib.util.spec_from_loader(name, cls) if known else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        sys.modules[module.__name__] = _new_home(module.__name__.removeprefix(PACKAGE))


def keep_old_paths() -> None:
    if OldPaths not in sys.meta_path:
        sys.meta_path.append(OldPaths)


def moved_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that names have left."""

    def find(name: str) -> Any:
        if (old := f"{module.removeprefix(PACKAGE)}:{name}") not in MOVED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(_new_home(old), name)

    return find


def _new_home(old: str) -> ModuleType:
    # Python skips the import system's own frames, so the third is the user's line.
    message = f"{PACKAGE}{old.replace(':', '.')} has moved to {PACKAGE}{MOVED[old]}"
    warnings.warn(message, DeprecationWarning, stacklevel=3)
    return importlib.import_module(PACKAGE + MOVED[old])
