#!/usr/bin/env bash
# A private one-node Slurm on the loopback interface, for testing jobscripts/. It needs root.
#   scripts/local_slurm.sh start|stop|conf      `conf` prints the value for SLURM_CONF
set -euo pipefail
home=/run/parrecov-slurm
export SLURM_CONF=$home/slurm.conf

fail() { echo "error: $*" >&2; exit 1; }

stop() {
    [ -d $home ] || return 0
    if [ -f $home/slurmctld.pid ]; then
        timeout 10 scancel --user root || true
        for _ in {1..30}; do
            [ -n "$(timeout 5 squeue --noheader 2>/dev/null)" ] || break
            sleep 1
        done
    fi
    for daemon in slurmd slurmctld munged; do
        process=$(cat $home/$daemon.pid 2>/dev/null) || continue
        [ "$(cat "/proc/$process/comm" 2>/dev/null)" = $daemon ] || continue
        kill "$process"
        timeout 10 tail --pid "$process" -f /dev/null || true
    done
    rm -r $home
}

start() {
    # Slurm listens on the address of the machine's name.
    [[ $(getent ahostsv4 "$(hostname)") == 127.* ]] ||
        fail "$(hostname) is no loopback address here. Give it 127.0.1.1 in /etc/hosts."
    if ! command -v slurmctld >/dev/null || ! command -v munged >/dev/null; then
        echo "installing Debian's slurm-wlm and munge"
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurm-wlm munge >/dev/null
    fi
    stop
    mkdir -p $home/state $home/spool
    (umask 077 && head -c 1024 /dev/urandom >$home/munge.key)
    cat >$SLURM_CONF <<CONF
ClusterName=parrecov
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
# A requeued job waits until its last credential has expired.
AuthInfo=socket=$home/munge.socket,cred_expire=10
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
SlurmctldLogFile=$home/slurmctld.log
SlurmdLogFile=$home/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=$(nproc)
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
    munged --force --socket $home/munge.socket --key-file $home/munge.key --pid-file $home/munged.pid \
        --log-file $home/munged.log --seed-file $home/munged.seed
    slurmctld
    slurmd
    for _ in {1..30}; do
        [ "$(sinfo --noheader --format %t 2>/dev/null)" = idle ] && echo "Slurm is up: export SLURM_CONF=$SLURM_CONF" && return
        sleep 1
    done
    fail "Slurm did not start. See $home/*.log, then run: make slurm-stop"
}

case ${1:-} in
conf) echo $SLURM_CONF ;;
start | stop)
    [ "$(id -u)" = 0 ] || fail "the local Slurm needs root. Use sudo."
    "$1"
    ;;
*) fail "usage: $0 start|stop|conf" ;;
esac
