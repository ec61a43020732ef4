#!/bin/bash
#SBATCH --job-name=tractlapse
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=2:00:00
#
# One subject a job, and then the group, whether or not every subject succeeded:
#   last=$(($(ls -d BIDS/sub-*/ | wc -l) - 1))
#   job=$(sbatch --parsable --array=0-$last slurm-array.sbatch BIDS OUT)
#   sbatch --dependency=afterany:$job slurm-array.sbatch BIDS OUT
# Further arguments go to tractlapse. Set IMAGE to the .sif file to run in a container.
set -euo pipefail
bids=$(realpath "$1") && mkdir -p "$2" && out=$(realpath "$2")
shift 2

run=(tractlapse)
if [ -n "${IMAGE:-}" ]; then
  run=(apptainer run --containall -B "$bids:$bids:ro" -B "$out" "$IMAGE")
fi

level=(group)
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
  subjects=("$bids"/sub-*/)
  level=(participant --participant-label "$(basename "${subjects[$SLURM_ARRAY_TASK_ID]}")")
fi

# --containall hides Slurm's variables, so the allocation is passed on.
"${run[@]}" "$bids" "$out" "${level[@]}" --nprocs "$SLURM_CPUS_PER_TASK" --mem "$SLURM_MEM_PER_NODE" "$@"
