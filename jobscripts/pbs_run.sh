#!/bin/bash
# One run. It checkpoints and stops before the time limit; submit it again with the same OUTPUT to go on.
#   qsub -v FLAGS="--dx 50" jobscripts/pbs_run.sh

# ---- Site settings. Add your -A and -q.
#PBS -N parrecov
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=01:00:00
#PBS -j oe
# module load openmpi petsc
ACTIVATE=${ACTIVATE:-.venv/bin/activate}
LAUNCHER=${LAUNCHER:-mpiexec}
# ---- The case. FLAGS go to the driver.
DRIVER=${DRIVER:-drivers/bubble.py}
OUTPUT=${OUTPUT:-out/job-${PBS_JOBID%%[.[]*}}${PBS_ARRAY_INDEX:+/task-$PBS_ARRAY_INDEX}
CHECKPOINT_EVERY=${CHECKPOINT_EVERY:-100} # seconds of model time
read -ra flags <<<"${FLAGS:-}"
export ARRAY_TASK=${PBS_ARRAY_INDEX:-} # for the driver to read
# ----

trap 'signalled=yes; kill -USR1 "$launcher" 2>/dev/null' USR1 # The run then stops with a checkpoint.
# shellcheck disable=SC1090
cd "$PBS_O_WORKDIR" && . "$ACTIVATE" || exit
# With this setting, which an activate of release 0.1 makes, Open MPI 5 would bind no rank to a core.
[ "${PRTE_MCA_rmaps_default_mapping_policy:-}" != :oversubscribe ] || unset PRTE_MCA_rmaps_default_mapping_policy
until status=$(qstat -f "$PBS_JOBID"); do sleep 10; done # The server may be busy.
limit=$(sed -n 's/ *Resource_List.walltime = //p' <<<"$status")
[ -z "${signalled:-}" ] || exit 75 # It came before there was a run to stop.
$LAUNCHER -n "$(wc -l <"$PBS_NODEFILE")" python "$DRIVER" --output "$OUTPUT" --resume \
    --walltime "${limit:-365-00}" --checkpoint-every "$CHECKPOINT_EVERY" "${flags[@]}" &
launcher=$!
while kill -0 $launcher 2>/dev/null; do wait $launcher; done # A signal ends a wait early.
wait $launcher
