#!/bin/bash
# Submit a whole study: an array with one subject a task, and the group level as a job that waits for it.
# usage: slurm-submit.sh BIDS OUT [options of tractlapse]
# Options for sbatch go in SBATCH_ARGS, as in SBATCH_ARGS="--partition=short --mem-per-cpu=4G".
set -euo pipefail
shopt -s nullglob
subjects=("${1:?give the BIDS folder}"/sub-*/)
: "${2:?give the output folder}"
if [ ${#subjects[@]} -eq 0 ]; then
  echo "$1 holds no sub-* folder. Give the root of a BIDS dataset." >&2
  exit 2
fi
job=$(dirname "$0")/slurm-array.sbatch
read -ra submit <<<"sbatch --parsable ${SBATCH_ARGS:-}"
if [[ ! "${SBATCH_ARGS:-}" =~ --mem(=|\ |-per-) && -z "${SBATCH_MEM_PER_CPU:-}${SBATCH_MEM_PER_NODE:-}" ]]; then
  submit+=(--mem=8G)
fi

array=$("${submit[@]}" --array="0-$((${#subjects[@]} - 1))" "$job" "$@")
# A job can only wait for one on its own cluster, which sbatch names after a semicolon.
if [[ "$array" == *";"* ]]; then
  submit+=("--clusters=${array#*;}")
fi
# afterany, since the group level names the subjects that failed and goes on without them.
group=$("${submit[@]}" --dependency="afterany:${array%;*}" "$job" "$@")
echo "Subjects: job ${array%;*}. Group: job ${group%;*}."
