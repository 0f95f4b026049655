#!/bin/bash
# A run that submits itself again until it is done. Checkpoints also cover the loss of a node.
#   qsub -v FLAGS="--dx 25 --checkpoint-every 50" jobscripts/pbs_requeue.sh

# ---- Site settings. Add your -A and -q here: later jobs do not see options given to qsub.
#PBS -N parrecov
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=01:00:00
#PBS -j oe
#PBS -r y
# module load openmpi petsc
export ACTIVATE=${ACTIVATE:-.venv/bin/activate}
export LAUNCHER=${LAUNCHER:-mpiexec}
export JOBS_LEFT=$((${JOBS_LEFT:-100} - 1))
# ---- The case. FLAGS go to the driver.
export DRIVER=${DRIVER:-drivers/bubble.py}
export OUTPUT=${OUTPUT:-out/job-${PBS_JOBID%%[.[]*}}${PBS_ARRAY_INDEX:+/task-$PBS_ARRAY_INDEX}
export FLAGS=${FLAGS:-}
export CHECKPOINT_EVERY=${CHECKPOINT_EVERY:-100} # seconds of model time
read -ra flags <<<"$FLAGS"
export ARRAY_TASK=${PBS_ARRAY_INDEX:-${ARRAY_TASK:-}} # for the driver to read
# ----

if grep -qE '^#PBS.*[[:space:]]-J' "$0"; then
    echo "error: give -J to qsub, not in this script: each task would submit a whole array again." >&2
    exit 2
fi
trap 'signalled=yes; kill -USR1 "$launcher" 2>/dev/null' USR1 # The run then stops with a checkpoint.
# shellcheck disable=SC1090
cd "$PBS_O_WORKDIR" && . "$ACTIVATE" || exit
# With this setting, which an activate of release 0.1 makes, Open MPI 5 would bind no rank to a core.
[ "${PRTE_MCA_rmaps_default_mapping_policy:-}" != :oversubscribe ] || unset PRTE_MCA_rmaps_default_mapping_policy
until status=$(qstat -f "$PBS_JOBID"); do sleep 10; done # The server may be busy.
limit=$(sed -n 's/ *Resource_List.walltime = //p' <<<"$status")
stop_at_once() { return 75; }
[ -z "${signalled:-}" ] || LAUNCHER=stop_at_once # The signal came before there was a run to stop.
$LAUNCHER -n "$(wc -l <"$PBS_NODEFILE")" python "$DRIVER" --output "$OUTPUT" --resume \
    --walltime "${limit:-365-00}" --checkpoint-every "$CHECKPOINT_EVERY" "${flags[@]}" &
launcher=$!
while kill -0 $launcher 2>/dev/null; do wait $launcher; done # A signal ends a wait early.
wait $launcher
code=$?
[[ $code -le 2 || -z ${signalled:-} ]] || code=75 # The signal kills ranks that are still starting.

# 75 means stopped with a checkpoint. A failed run is not repeated.
if [ $code = 75 ] && [ "$JOBS_LEFT" -gt 0 ]; then
    # PBS lets no job depend on one task of an array. The run has ended, so the next may start at once.
    [ -n "${PBS_ARRAY_INDEX:-}" ] || after=(-W depend=afterany:"$PBS_JOBID")
    qsub "${after[@]}" -v ACTIVATE,LAUNCHER,JOBS_LEFT,DRIVER,OUTPUT,FLAGS,CHECKPOINT_EVERY,ARRAY_TASK "$0"
fi
exit $code
