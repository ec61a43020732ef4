"""Frozen settings. Nothing slow is imported here, so that `--help` answers at once."""

from dataclasses import dataclass, field

from tractlapse.settings.analysis import General, Grouping, Quality
from tractlapse.settings.bundles import Bundles
from tractlapse.settings.differential import Differential
from tractlapse.settings.dispersion import Dispersion
from tractlapse.settings.inputs import Correcting, Reading, Selection
from tractlapse.settings.lesions import Lesions
from tractlapse.settings.profiles import Profiles
from tractlapse.settings.running import Running


@dataclass(frozen=True)
class Settings:
    general: General = field(default_factory=General)
    selection: Selection = field(default_factory=Selection)
    reading: Reading = field(default_factory=Reading)
    correcting: Correcting = field(default_factory=Correcting)
    quality: Quality = field(default_factory=Quality)
    differential: Differential = field(default_factory=Differential)
    bundles: Bundles = field(default_factory=Bundles)
    profiles: Profiles = field(default_factory=Profiles)
    lesions: Lesions = field(default_factory=Lesions)
    dispersion: Dispersion = field(default_factory=Dispersion)
    grouping: Grouping = field(default_factory=Grouping)
    running: Running = field(default_factory=Running)

    @property
    def analyses(self) -> tuple[str, ...]:
        default = ("differential", "bundles", "profiles", *(("lesions",) if self.lesions.lesion_masks else ()))
        return self.general.analyses or default
