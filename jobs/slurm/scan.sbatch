#!/bin/bash
# A scan as a job array. Number the tasks from 0 without gaps.
# Usage: sbatch scan.sbatch JOB.toml FOLDER [options of holstein run]
#SBATCH --job-name=holstein-scan
#SBATCH --array=0-7
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=1G
#SBATCH --time=02:00:00

# Load your site's MPI and PETSc modules here, and put holstein on the PATH.
mpirun holstein run "$1" -o "$2" --time-limit slurm --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" "${@:3}"
