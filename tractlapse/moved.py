"""Where released modules and names went. Their old paths still import, with a `DeprecationWarning`."""

import functools
import importlib
import importlib.util
import operator
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

# Old path to new, below `tractlapse`. A path with a colon is one name of a module that still exists.
MOVED = {
    "arrays": "core.arrays",
    "bundles.course": "bundles.subject_change",
    "compiled": "core.compiled",
    "dice": "core.random_numbers",
    "differential.cohort": "change.cohort",
    "differential.group_report": "change.group_report",
    "differential.inference": "change",
    "differential.inference.channels": "change.channels",
    "differential.inference.conclusion": "change.conclusion",
    "differential.inference.contrast": "change._released.contrast",
    "differential.inference.displacement": "change.displacement",
    "differential.inference.evidence": "change.evidence",
    "differential.inference.fibres": "change._released.fibres",
    "differential.inference.files": "change.files",
    "differential.inference.hazards": "change._released.hazards",
    "differential.inference.lattice": "change.lattice",
    "differential.inference.names": "change._released.names",
    "differential.inference.pools": "change.pools",
    "differential.inference.regions": "change._released.regions",
    "differential.inference.report": "change.report",
    "differential.inference.search": "change._released.search",
    "differential.inference.tail": "change._released.tail",
    "differential.trend": "change.trend",
    "dispersion.course": "dispersion.over_time",
    "errors": "core.errors",
    "filters": "core.filters",
    "geometry": "core.geometry",
    "imports": "core.imports",
    "interfaces.atlas": "interfaces.steps.atlas",
    "interfaces.base": "interfaces.steps.base",
    "interfaces.bundles": "interfaces.steps.bundles",
    "interfaces.bundles_report": "interfaces.steps.bundles_report",
    "interfaces.correction": "interfaces.steps.correction",
    "interfaces.differential": "interfaces.steps.differential",
    "interfaces.differential_group": "interfaces.steps.differential_group",
    "interfaces.differential_inference": "interfaces.steps.differential_inference",
    "interfaces.differential_report": "interfaces.steps.differential_report",
    "interfaces.dispersion": "interfaces.steps.dispersion",
    "interfaces.exchange": "interfaces.steps.exchange",
    "interfaces.fingerprint": "interfaces.steps.fingerprint",
    "interfaces.lesions": "interfaces.steps.lesions",
    "interfaces.masks": "interfaces.steps.masks",
    "interfaces.profiles": "interfaces.steps.profiles",
    "interfaces.profiles_report": "interfaces.steps.profiles_report",
    "interfaces.quality": "interfaces.steps.quality",
    "interfaces.reading": "interfaces.steps.reading",
    "interfaces.report": "interfaces.steps.report",
    "interfaces.slices": "interfaces.steps.slices",
    "interfaces.space": "interfaces.steps.space",
    "interfaces.tensors": "interfaces.steps.tensors",
    "interfaces.usage": "interfaces.steps.usage",
    "io.clocks": "io.studies.visit_times",
    "io.compression": "io.storage.compression",
    "io.corrected": "preprocess.files",
    "io.dataset": "io.results.dataset",
    "io.dates": "io.tabular.dates",
    "io.derivatives": "io.results.derivatives",
    "io.dicom": "io.tools.dicom",
    "io.discovery": "io.studies.discovery",
    "io.fieldmaps": "io.studies.fieldmaps",
    "io.files": "io.storage.files",
    "io.frames": "io.tabular.frames",
    "io.gradients": "io.imaging.gradients",
    "io.images": "io.imaging.images",
    "io.labels": "io.studies.visit_labels",
    "io.layout": "io.studies.layout",
    "io.lesion_masks": "io.imaging.masks",
    "io.lesion_tracts": "lesions.tract_files",
    "io.long_tables": "io.tabular.long_tables",
    "io.masks": "io.imaging.masks",
    "io.names": "io.results.naming",
    "io.numbers": "io.imaging.number_files",
    "io.outputs": "io.results.ledger",
    "io.pairs": "io.studies.pairs",
    "io.polarity": "io.imaging.polarity",
    "io.qsiprep": "io.tools.qsiprep",
    "io.records": "io.studies.records",
    "io.runs": "io.studies.runs",
    "io.scans": "io.imaging.scans",
    "io.sheets": "io.tabular.sheets",
    "io.sidecars": "io.imaging.sidecars",
    "io.store": "io.storage.store",
    "io.tables": "io.tabular.tables",
    "io.text": "io.storage.text",
    "io.timing": "io.studies.timing",
    "io.tractometry": "io.tools.tractometry",
    "io.tracts": "io.imaging.tracts",
    "io.visits": "io.studies.visits",
    "launching": "api.launching",
    "lesions.course": "lesions.cohort_model",
    "lesions.settling": "lesions.outline_shift",
    "masking": "core.masking",
    "models.tensor_files": "registration.tensor_files",
    "preprocess.course": "preprocess.pose_smoothing",
    "preprocess.mask": "core.masking",
    "profiles.founders": "profiles.atlas_subjects",
    "report.bundles": "bundles.report",
    "report.bundles_group": "bundles.group_report",
    "report.differential": "differential.report",
    "report.differential_group": "change.group_report",
    "report.dispersion": "dispersion.report",
    "report.findings": "differential.pictures",
    "report.lesions": "lesions.report",
    "report.lesions_group": "lesions.group_report",
    "report.profiles": "profiles.report",
    "report.profiles_group": "profiles.group_report",
    "scan": "core.scan",
    "stats.lesions": "lesions.statistics",
    "stats.methods": "bundles.methods",
    "streamlines": "core.streamlines",
    "studies": "api.studies",
    "study": "core.subjects",
    "tracking.streamlines": "core.streamlines",
    "vectors": "core.vectors",
    "version": "core.version",
    "workflows.graph": "workflows.engine.graph",
    "workflows.members": "workflows.engine.members",
    "workflows.node": "workflows.engine.node",
    "workflows.preflight": "workflows.engine.preflight",
    "workflows.provenance": "workflows.engine.provenance",
    "workflows.public.analyses": "interfaces.analyses",
    "workflows.public.base": "interfaces._graph_interface",
    "workflows.public.differential": "interfaces.comparisons",
    "workflows.public.scans": "interfaces.scans",
    "workflows.public.subject": "workflows.subject",
    "workflows.public.visits": "interfaces._visits",
    "workflows.pydra_adapter": "workflows.engine.pydra_adapter",
    "workflows.reports": "workflows.engine.reports",
    "workflows.resources": "workflows.engine.resources",
    "workflows.scheduler": "workflows.engine.scheduler",
    "differential.outputs:BIDS_ENDINGS": "change._outputs",
    "differential.outputs:output_path": "change._outputs",
    "differential.outputs:summarise": "change._outputs",
    "differential.outputs:warnings_of": "change._outputs",
    "differential.outputs:write_regions_in_mni": "change._outputs",
    "differential.outputs:write_tables": "change._outputs",
    "differential.report:answer_section": "change.report",
    "differential.result:with_test": "change.conclusion",
    "differential.wording:format_p": "change._wording",
    "differential.wording:limit_sentence": "change._wording",
    "differential.wording:stretch": "change._wording",
    "differential.wording:terminal_line": "change._wording",
    "interfaces.steps.quality:object_to_scan": "interfaces.steps.quality:find_objection",
    "io.imaging.scans:LIKE_BASELINE": "io.imaging.scans:LIKE_B0",
    "io.imaging.scans:inspect_baselines": "io.imaging.scans:inspect_b0s",
    "io.imaging.scans:read_baselines": "io.imaging.scans:read_b0s",
    "io.studies.fieldmaps:with_baselines": "io.studies.fieldmaps:with_b0s",
    "lesions.outlines:outline_shares": "lesions.fixed_outline",
    "lesions.pairs:Pairs": "lesions.fixed_outline",
    "lesions.pairs:pair_up": "lesions.fixed_outline",
    "lesions.profiles:unblurred": "lesions.fixed_outline",
    "lesions.tracking:track_around": "lesions.fixed_outline",
    "preprocess.drift:baseline_levels": "preprocess.drift:b0_levels",
    "preprocess.motion:BASELINE_ERROR_MM": "preprocess.motion:B0_ERROR_MM",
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
_Callable = TypeVar("_Callable", bound=Callable[..., Any])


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
        # First, or the modules of a package that moved would be found, and run again, under their old names.
        sys.meta_path.insert(0, OldPaths)


def moved_names(module: str, stacklevel: int = 3) -> Callable[[str], Any]:
    """The `__getattr__` of a module that names have left, or of a package that modules have left."""

    def find(name: str) -> Any:
        if (old := f"{module}.{name}".removeprefix(PACKAGE)) in MOVED:
            return _new_home(old, stacklevel)
        if (old := f"{module.removeprefix(PACKAGE)}:{name}") not in MOVED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(_new_home(old, stacklevel), MOVED[old].partition(":")[2] or name)

    return find


def _new_home(old: str, stacklevel: int = 3) -> ModuleType:
    # Python skips the import system's own frames, so the third is the user's line.
    message = f"{PACKAGE}{old} has moved to {PACKAGE}{MOVED[old]}".replace(":", ".")
    warnings.warn(message, DeprecationWarning, stacklevel=stacklevel)
    return importlib.import_module(PACKAGE + MOVED[old].partition(":")[0])


def _renamed(**new_names: str) -> Callable[[_Callable], _Callable]:
    """Lets a function take arguments under their released names, and a dataclass its fields. Given as old="new"."""

    def accepting(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            for old in named.keys() & new_names.keys():
                warnings.warn(f"{old} is now called {new_names[old]}", DeprecationWarning, stacklevel=2)
                named[new_names[old]] = named.pop(old)
            return function(*arguments, **named)

        return call

    def decorate(item: Any) -> Any:
        if isinstance(item, type):
            item.__init__ = accepting(item.__init__)  # type: ignore[misc]
            for old, new in new_names.items():
                setattr(item, old, property(operator.attrgetter(new)))
        else:
            item = accepting(item)
        item._new_names = new_names
        return item

    return decorate
