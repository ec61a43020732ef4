"""Building and running graphs: nodes, scheduling, resources, locks, Slurm, pydra and provenance."""

from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)
