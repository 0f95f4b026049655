#!/bin/bash
# Strong scaling: the same short run on 1, 2, 4, ... ranks, and a table in OUTPUT/scaling.csv.
#   qsub -l select=2:ncpus=32:mpiprocs=32 -v FLAGS="--dx 25 --tmax 20" jobscripts/pbs_scaling.sh

# ---- Site settings. Add your -A and -q.
#PBS -N parrecov-scaling
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=00:30:00
#PBS -l place=excl
#PBS -j oe
# module load openmpi petsc
ACTIVATE=${ACTIVATE:-.venv/bin/activate}
LAUNCHER=${LAUNCHER:-mpiexec}
# ---- The case. FLAGS go to the driver.
DRIVER=${DRIVER:-drivers/bubble.py}
OUTPUT=${OUTPUT:-out/scaling-${PBS_JOBID%%[.[]*}}${PBS_ARRAY_INDEX:+/task-$PBS_ARRAY_INDEX}
read -ra flags <<<"${FLAGS:-}"
export ARRAY_TASK=${PBS_ARRAY_INDEX:-} # for the driver to read
# ----

# shellcheck disable=SC1090
cd "$PBS_O_WORKDIR" && . "$ACTIVATE" || exit
# With this setting, which an activate of release 0.1 makes, Open MPI 5 would bind no rank to a core.
[ "${PRTE_MCA_rmaps_default_mapping_policy:-}" != :oversubscribe ] || unset PRTE_MCA_rmaps_default_mapping_policy
for ((ranks = 1; ranks <= $(wc -l <"$PBS_NODEFILE"); ranks *= 2)); do
    $LAUNCHER -n $ranks python "$DRIVER" --output "$OUTPUT/ranks-$ranks" --no-plot --tmax 50 "${flags[@]}" || exit
done
python -m parrecov scaling "$OUTPUT"/ranks-* | tee "$OUTPUT/scaling.csv"
