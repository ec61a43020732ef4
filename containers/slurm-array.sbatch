#!/bin/bash
#SBATCH --job-name=tractlapse
#SBATCH --cpus-per-task=2
#SBATCH --time=2:00:00
#
# One subject in each task of an array, or the group level when submitted without --array.
# slurm-submit.sh submits both. By hand:
#   last=$(($(ls -d BIDS/sub-*/ | wc -l) - 1))
#   job=$(sbatch --parsable --mem=8G --array=0-$last slurm-array.sbatch BIDS OUT)
#   sbatch --mem=8G --dependency=afterany:$job slurm-array.sbatch BIDS OUT
# No #SBATCH line asks for memory, since sbatch would then refuse --mem-per-cpu.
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

# --containall hides Slurm's variables, so the allocation is passed on. Which of them are set depends on the request.
cores=${SLURM_CPUS_PER_TASK:-${SLURM_CPUS_ON_NODE:-1}}
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cores))}
granted=(--nprocs "$cores")
if [ "$megabytes" -gt 0 ]; then
  granted+=(--mem "$megabytes")
fi
exec "${run[@]}" "$bids" "$out" "${level[@]}" "${granted[@]}" "$@"
