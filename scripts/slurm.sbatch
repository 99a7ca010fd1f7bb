#!/usr/bin/env bash
# A Slurm job for one large path. Copy it, set the sizes, and submit it from the folder that holds the study:
#   sbatch slurm.sbatch path rectangle.toml --to hexagons.csv --out big --set 'domain.cells=[2000,1750]' --set domain.degree=1
# A job that is preempted, or submitted again after its time ran out, resumes from the output folder.
#SBATCH --job-name=vegfire
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem=0
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

# Load your site's Firedrake here, and install vegfire into it once with `pip install PATH_TO_CHECKOUT`.
# module load firedrake

export OMP_NUM_THREADS=1
# Kernels are compiled for the processor that they run on, so keep their cache on the node.
export PYOP2_CACHE_DIR=${TMPDIR:-/tmp}/vegfire-kernels-$USER
srun vegfire "$@"
