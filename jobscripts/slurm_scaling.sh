#!/bin/bash
# Strong scaling: the same short run on 1, 2, 4, ... ranks, and a table in OUTPUT/scaling.csv.
#   sbatch --ntasks=64 jobscripts/slurm_scaling.sh --dx 25 --tmax 20

# ---- Site settings. Add your --account and --partition.
#SBATCH --job-name=parrecov-scaling
#SBATCH --ntasks=2
#SBATCH --time=00:30:00
#SBATCH --exclusive
# module load openmpi petsc
ACTIVATE=${ACTIVATE:-.venv/bin/activate}
LAUNCHER=${LAUNCHER:-mpiexec} # or: srun --mpi=pmix
# ---- The case. Arguments of this script go to the driver.
DRIVER=${DRIVER:-drivers/bubble.py}
OUTPUT=${OUTPUT:-out/scaling-${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}}${SLURM_ARRAY_TASK_ID:+/task-$SLURM_ARRAY_TASK_ID}
export ARRAY_TASK=${SLURM_ARRAY_TASK_ID:-} # for the driver to read
# ----

# shellcheck disable=SC1090
. "$ACTIVATE" || exit
# With this setting, which an activate of release 0.1 makes, Open MPI 5 would bind no rank to a core.
[ "${PRTE_MCA_rmaps_default_mapping_policy:-}" != :oversubscribe ] || unset PRTE_MCA_rmaps_default_mapping_policy
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    $LAUNCHER -n $ranks python "$DRIVER" --output "$OUTPUT/ranks-$ranks" --no-plot --tmax 50 "$@" || exit
done
python -m parrecov scaling "$OUTPUT"/ranks-* | tee "$OUTPUT/scaling.csv"
