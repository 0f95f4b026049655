#!/bin/bash
# A run that requeues itself until it is done. Checkpoints also cover the loss of a node.
#   sbatch jobscripts/slurm_requeue.sh --dx 25 --checkpoint-every 50

# ---- Site settings. Add your --account and --partition.
#SBATCH --job-name=parrecov
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# module load openmpi petsc
ACTIVATE=${ACTIVATE:-.venv/bin/activate}
LAUNCHER=${LAUNCHER:-mpiexec} # or: srun --mpi=pmix
MOST_JOBS=${MOST_JOBS:-100}
# ---- The case. Arguments of this script go to the driver.
DRIVER=${DRIVER:-drivers/bubble.py}
OUTPUT=${OUTPUT:-out/job-$SLURM_JOB_ID}
CHECKPOINT_EVERY=${CHECKPOINT_EVERY:-100} # seconds of model time
# ----

# shellcheck disable=SC1090
. "$ACTIVATE" || exit
until left=$(squeue --noheader --job "$SLURM_JOB_ID" --format %L); do sleep 10; done # The controller may be busy.
[ "$left" != UNLIMITED ] || left=365-00
$LAUNCHER -n "$SLURM_NTASKS" python "$DRIVER" --output "$OUTPUT" --resume --walltime "$left" \
    --checkpoint-every "$CHECKPOINT_EVERY" "$@"
code=$?

# 75 means stopped with a checkpoint. A failed run is not repeated, and scancel ends this script first.
if [ $code = 75 ] && [ $((${SLURM_RESTART_COUNT:-0} + 1)) -lt "$MOST_JOBS" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
