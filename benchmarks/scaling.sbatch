#!/bin/bash
# Strong and weak scaling on 1, 2, 4, ... ranks. Submit it from the project's root.
# Its arguments are those of `python -m benchmarks.scaling --help`.
#SBATCH --job-name=holstein-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --mem=0
#SBATCH --time=00:30:00

# Load your site's MPI module here, and put the project's python on the PATH.
set -e
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    mpirun -n "$ranks" python -m benchmarks.scaling "$@"
done
python -m benchmarks.scaling --draw "$@"
