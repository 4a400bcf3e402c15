#!/usr/bin/env bash
# Usage: sbatch several_nodes.sh PARTICLES JOB [OPTIONS OF RUN]
# Needs the `mpi` extra, and JOB on a disk that all nodes see. One rank per node uses the least memory,
# since every rank holds the whole sums. `srun --mpi=list` shows your site's choices; Open MPI wants pmix.
#SBATCH --job-name=specvols
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@300

srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    specvols run "$1" -o "$2" --scratch "${TMPDIR:-/tmp}" "${@:3}"
