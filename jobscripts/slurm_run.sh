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
OUTPUT=${OUTPUT:-out/job-$SLURM_JOB_ID}
CHECKPOINT_EVERY=${CHECKPOINT_EVERY:-100} # seconds of model time
# ----

# shellcheck disable=SC1090
. "$ACTIVATE" || exit
until left=$(squeue --noheader --job "$SLURM_JOB_ID" --format %L); do sleep 10; done # The controller may be busy.
[ "$left" != UNLIMITED ] || left=365-00
$LAUNCHER -n "$SLURM_NTASKS" python "$DRIVER" --output "$OUTPUT" --resume --walltime "$left" \
    --checkpoint-every "$CHECKPOINT_EVERY" "$@"
