#!/usr/bin/env bash
# Run a command with a private one-node SLURM on the loopback interface, and stop the cluster afterwards.
# Usage, as root: scripts/with_slurm.sh COMMAND...
set -euo pipefail
export PATH="$PATH:/usr/sbin"
[ "$(id -u)" = 0 ] || { echo "The test cluster needs root, as in a container." >&2; exit 1; }
if ! dpkg -s slurmd slurmctld slurm-client munge >/dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurmd slurmctld slurm-client munge
fi

folder=$(mktemp -d)
daemons=()
stop() {
    scancel --quiet --user=root 2>/dev/null && sleep 1
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$folder"
}
chmod 755 "$folder"
mkdir "$folder/state" "$folder/spool"
read -r controller_port node_port < <(python3 -c '
import socket
print(*(server.getsockname()[1] for server in [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]))')
export SLURM_CONF=$folder/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=test Nodes=localhost Default=YES State=UP
EOF
(umask 077 && head -c 1024 /dev/urandom >"$folder/munge.key")
trap stop EXIT
munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
    --pid-file="$folder/munged.pid" --seed-file="$folder/munge.seed" >"$folder/munged.log" 2>&1 &
daemons+=($!)
for _ in {1..50}; do [ -S "$folder/munge.socket" ] || sleep 0.1; done

# The daemons bind to the address of the host's name. In a namespace of their own that name is localhost.
as_localhost() { exec unshare --uts sh -c 'hostname localhost && exec "$@"' sh "$@"; }
(as_localhost slurmctld -D) >"$folder/slurmctld.log" 2>&1 &
daemons+=($!)
(as_localhost slurmd -D -N localhost) >"$folder/slurmd.log" 2>&1 &
daemons+=($!)
for _ in {1..60}; do
    if [ "$(sinfo -h -o %T 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 0.5
done
tail "$folder"/*.log >&2
exit 1
