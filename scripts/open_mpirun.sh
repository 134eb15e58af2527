#!/bin/sh
# Open MPI's launcher answers SIGTERM and Ctrl-C by killing the ranks before they can save. For `holstein run`, this
# turns the first such signal into SIGUSR1, which it passes on. Usage: open_mpirun.sh LAUNCHER ARGUMENT...
case "$*" in
    *"holstein run "* | *"holstein_hpc run "*) command -v setsid >/dev/null && command -v setpriv >/dev/null || exec "$@" ;;
    *) exec "$@" ;;
esac
# In a session of its own it does not hear the terminal's Ctrl-C, but it still dies with this script.
setsid setpriv --pdeathsig KILL "$@" &
launcher=$!
next=USR1
trap 'interrupted=1; kill -$next $launcher; next=TERM' INT TERM
trap 'interrupted=1; kill -USR1 $launcher' USR1
while :; do
    interrupted=
    wait $launcher
    status=$?
    [ -n "$interrupted" ] && [ $status -gt 128 ] || exit $status
done
