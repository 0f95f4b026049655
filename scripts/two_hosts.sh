#!/usr/bin/env bash
# Runs a command on four ranks, two on each of two hosts that are network namespaces of this machine:
#   scripts/two_hosts.sh python drivers/bubble.py --dx 400
# The hosts reach each other by TCP, and nothing else. They vanish when the job ends.
# It needs Open MPI, iproute2 and unprivileged user namespaces.
set -euo pipefail
first=10.99.0.1 second=10.99.0.2

case ${1:-} in
"")
    echo "error: give a command, such as: $0 python drivers/bubble.py --dx 400" >&2
    exit 2
    ;;
--as-ssh) # mpiexec calls this with a host and a command for it.
    exec nsenter --net --uts --target "$SECOND_HOST" sh -c "${*:3}"
    ;;
--inside) shift ;;
*) exec unshare --user --map-root-user --net --uts "$0" --inside "$@" ;;
esac

PATH=$PATH:/usr/sbin:/sbin
unshare --net --uts sleep infinity &
export SECOND_HOST=$!
trap 'kill "$SECOND_HOST"' EXIT
while [ "$(readlink "/proc/$SECOND_HOST/ns/uts")" = "$(readlink /proc/self/ns/uts)" ]; do sleep 0.1; done
ip link add wire type veth peer name wire netns "$SECOND_HOST"
configure='hostname "$1" && ip link set lo up && ip address add "$2/24" dev wire && ip link set wire up'
sh -c "$configure" sh first "$first"
nsenter --net --uts --target "$SECOND_HOST" sh -c "$configure" sh second "$second"

OMPI_MCA_plm_rsh_agent="$(realpath "$0") --as-ssh" OMPI_MCA_btl=self,vader,tcp OMPI_MCA_pml=ob1 \
    OMPI_MCA_mpi_yield_when_idle=1 mpiexec --bind-to none --host "$first:2,$second:2" -n 4 "$@"
awk '$1 == "wire:" { printf "between the hosts: %d bytes\n", $2 + $10 }' /proc/net/dev
