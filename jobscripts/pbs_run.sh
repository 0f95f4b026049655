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
OUTPUT=${OUTPUT:-out/job-${PBS_JOBID%%.*}}
read -ra flags <<<"${FLAGS:-}"
# ----

# shellcheck disable=SC1090
cd "$PBS_O_WORKDIR" && . "$ACTIVATE" || exit
limit=$(qstat -f "$PBS_JOBID" | sed -n 's/ *Resource_List.walltime = //p')
$LAUNCHER -n "$(wc -l <"$PBS_NODEFILE")" python "$DRIVER" --output "$OUTPUT" --resume --walltime "${limit:-365-00}" "${flags[@]}"
