"""Steps of the subject space."""

from tractlapse.core.scan import Head
from tractlapse.interfaces.steps.base import step
from tractlapse.preprocess.resample import Target
from tractlapse.registration.space import SubjectSpace, baseline_space, subject_space


@step(base_gb=0.8)
def build_space(heads: dict[str, Head], nonlinear: bool, threads: int) -> SubjectSpace:
    """Register the visits to each other, and orient them like MNI space."""
    return subject_space(heads, nonlinear=nonlinear, threads=threads)


@step(base_gb=0.6)
def build_paper_space(shared: SubjectSpace, heads: dict[str, Head], baseline: str, threads: int) -> SubjectSpace:
    """Register the visits to the baseline."""
    return baseline_space(shared, heads, baseline, threads)


@step()
def place_visit(space: SubjectSpace, label: str) -> Target:
    """Where the space's voxels lie in one visit."""
    return space.target(label)
