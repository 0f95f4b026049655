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
export OUTPUT=${OUTPUT:-out/job-${PBS_JOBID%%.*}}
export FLAGS=${FLAGS:-}
export CHECKPOINT_EVERY=${CHECKPOINT_EVERY:-100} # seconds of model time
read -ra flags <<<"$FLAGS"
# ----

# shellcheck disable=SC1090
cd "$PBS_O_WORKDIR" && . "$ACTIVATE" || exit
until status=$(qstat -f "$PBS_JOBID"); do sleep 10; done # The server may be busy.
limit=$(sed -n 's/ *Resource_List.walltime = //p' <<<"$status")
$LAUNCHER -n "$(wc -l <"$PBS_NODEFILE")" python "$DRIVER" --output "$OUTPUT" --resume \
    --walltime "${limit:-365-00}" --checkpoint-every "$CHECKPOINT_EVERY" "${flags[@]}"
code=$?

# 75 means stopped with a checkpoint. A failed run is not repeated.
if [ $code = 75 ] && [ "$JOBS_LEFT" -gt 0 ]; then
    qsub -W depend=afterany:"$PBS_JOBID" -v ACTIVATE,LAUNCHER,JOBS_LEFT,DRIVER,OUTPUT,FLAGS,CHECKPOINT_EVERY "$0"
fi
exit $code
