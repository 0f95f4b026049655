#!/bin/bash
# One run. It checkpoints and stops before the time limit; submit it again with the same OUTPUT to go on.
#   sbatch jobscripts/slurm_run.sh --dx 50

# ---- Site settings. Add your --account and --partition.
#SBATCH --job-name=parrecov
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
# module load openmpi petsc
ACTIVATE=${ACTIVATE:-.venv/bin/activate}
LAUNCHER=${LAUNCHER:-mpiexec} # or: srun --mpi=pmix
# ---- The case. Arguments of this script go to the driver.
DRIVER=${DRIVER:-drivers/bubble.py}
OUTPUT=${OUTPUT:-out/job-${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}}${SLURM_ARRAY_TASK_ID:+/task-$SLURM_ARRAY_TASK_ID}
CHECKPOINT_EVERY=${CHECKPOINT_EVERY:-100} # seconds of model time
export ARRAY_TASK=${SLURM_ARRAY_TASK_ID:-} # for the driver to read
# ----

trap 'signalled=yes; kill -USR1 "$launcher" 2>/dev/null' USR1 # The run then stops with a checkpoint.
# shellcheck disable=SC1090
. "$ACTIVATE" || exit
# With this setting, which an activate of release 0.1 makes, Open MPI 5 would bind no rank to a core.
[ "${PRTE_MCA_rmaps_default_mapping_policy:-}" != :oversubscribe ] || unset PRTE_MCA_rmaps_default_mapping_policy
# One task of an array has the SLURM_JOB_ID of the whole array.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
until left=$(squeue --noheader --job "$job" --format %L); do sleep 10; done # The controller may be busy.
[ "$left" != UNLIMITED ] || left=365-00
[ -z "${signalled:-}" ] || exit 75 # It came before there was a run to stop.
$LAUNCHER -n "$SLURM_NTASKS" python "$DRIVER" --output "$OUTPUT" --resume --walltime "$left" \
    --checkpoint-every "$CHECKPOINT_EVERY" "$@" &
launcher=$!
while kill -0 $launcher 2>/dev/null; do wait $launcher; done # A signal ends a wait early.
wait $launcher
