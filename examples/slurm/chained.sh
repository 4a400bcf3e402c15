#!/usr/bin/env bash
# Usage: bash chained.sh PARTICLES JOB [OPTIONS OF SBATCH]
# Submits each stage as its own Slurm job, which starts when the one before has succeeded.
set -euo pipefail
particles=$1 job=$2
shift 2
site=("$@") after=()

submit() {
    local memory=$1 id
    shift
    id=$(sbatch --parsable --job-name="specvols-$1" --cpus-per-task=16 --mem="$memory" --time=02:00:00 \
        --kill-on-invalid-dep=yes "${after[@]}" "${site[@]}" --wrap "exec specvols $(printf '%q ' "$@")")
    after=(--dependency="afterok:${id%%;*}")
    echo "$1: job $id"
}

submit 16G mean "$particles" -o "$job"
submit 32G covariance "$job"
submit 16G coords "$job"
submit 16G laplacian "$job"
submit 64G specvols "$job"
submit 16G report "$job"
