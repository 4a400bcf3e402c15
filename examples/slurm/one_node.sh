#!/usr/bin/env bash
# Usage: sbatch one_node.sh PARTICLES JOB [OPTIONS OF RUN]
# specvols takes its threads and its memory limit from the allocation. At the time limit it saves a
# checkpoint; submit the same command again to resume.
#SBATCH --job-name=specvols
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@300

exec specvols run "$1" -o "$2" --scratch "${TMPDIR:-/tmp}" "${@:3}"
