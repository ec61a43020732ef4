"""The graph of the population atlas. Its batches of subjects spread over the cores, or over a cluster."""

from tractlapse.core.compiled import chunks
from tractlapse.interfaces.steps import atlas as steps
from tractlapse.interfaces.steps.profiles import build_population_atlas
from tractlapse.profiles.atlas import ATLAS_MM, ROUND_MM, ROUNDS
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import GroupGraph
from tractlapse.workflows.engine.node import StepNode

SUBJECTS_A_BATCH = 8


@Stage
def init_atlas_wf(graph: GroupGraph, templates: steps.Templates) -> StepNode:
    """Gives the atlas as a `Brain`. Each round averages the subjects, and registers each to that mean."""
    if len(templates) == 1:
        return graph.add(build_population_atlas, templates=list(templates.values()))
    sound = graph.add(steps.choose_sound, "atlas", templates=templates)
    batches = [dict(list(templates.items())[part]) for part in chunks(len(templates), SUBJECTS_A_BATCH)]
    warps = [graph.add(steps.start_warps, f"atlas-{n}", templates=one, sound=sound) for n, one in enumerate(batches)]
    for number, levels in enumerate((*ROUNDS, None), 1):
        centre = graph.add(steps.centre_warps, f"atlas{number}", batches=warps)
        placed = {
            f"atlas{number}-{n}": {"templates": batch, "warps": warps[n], "centre": centre}
            for n, batch in enumerate(batches)
        }
        voxel_mm = ROUND_MM if levels else ATLAS_MM
        sums = [graph.add(steps.carry_templates, scope, **one, voxel_mm=voxel_mm) for scope, one in placed.items()]
        mean = graph.add(steps.average_templates, f"atlas{number}", batches=sums, voxel_mm=voxel_mm)
        if levels:
            warps = [graph.add(steps.improve_warps, name, mean=mean, levels=levels, **placed[name]) for name in placed]
    return graph.add(steps.finish_atlas, mean=mean, templates=templates, sound=sound)
