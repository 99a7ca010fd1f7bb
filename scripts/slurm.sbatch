#!/usr/bin/env bash
# A Slurm job for one large path. Copy it, set the sizes, and submit it from the folder that holds the study:
#   sbatch slurm.sbatch path rectangle.toml --to hexagons.csv --out big --set 'domain.cells=[2000,1750]' --set domain.degree=1
# A job that is preempted, or submitted again after its time ran out, resumes from the output folder,
# and adds to its log.
#SBATCH --job-name=vegfire
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem=0
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load your site's Firedrake here, and install vegfire into it once with `pip install PATH_TO_CHECKOUT`.
# module load firedrake

export OMP_NUM_THREADS=1
# A cache on the node spares the shared disk many small files.
export PYOP2_CACHE_DIR=${TMPDIR:-/tmp}/vegfire-kernels-$USER
# -K ends all ranks when one dies; the others would wait for it until the time is up.
# srun must speak your MPI's start-up protocol, or every task runs as a job of one rank, and all but one are refused
# the output folder. `srun --mpi=list` shows the choices: usually --mpi=pmix for Open MPI and --mpi=pmi2 for MPICH.
# Add that below, or export SLURM_MPI_TYPE, unless it is your site's default.
srun -K vegfire "$@"
