# The tools that make and enter namespaces. Each runs as root and as a user, plainly and under tx.
set -eu
cd /tmp
report='echo $$ $(id -u) $(hostname) $(ls /proc | grep -c "^1$") > out; cat out'

check() {
    expected=$1
    shift
    for user in 0 1000; do
        as="setpriv --reuid $user --regid $user --clear-groups"
        test "$($as "$@")" = "$expected"
        rm out
        $as tx --dry-run "$@" 2>&1 | grep -c -e "^$expected$" -e '^A /tmp/out$' | grep -qx 2
        test ! -e out
    done
}

mounts=$(cat /proc/self/mountinfo)
name=$(hostname)
check '1 0 box 1' unshare -Urpfmui --mount-proc sh -c "hostname box; $report"
check '2 7 box 1' bwrap --unshare-all --uid 7 --hostname box --ro-bind / / --bind /tmp /tmp --proc /proc --dev /dev sh -c "$report"
test "$(cat /proc/self/mountinfo)" = "$mounts"
test "$(hostname)" = "$name"
test "$(lsns -n -t user -o NS | wc -l)" = 1

mkfifo ready
unshare -Urpfmu --mount-proc --kill-child sh -c 'hostname box; echo > ready; exec sleep 1000' &
read -r _ < ready
init=$(lsns -n -t pid -o PID | sort -n | tail -1)
test "$(nsenter -t $init -U -p -m -u --preserve-credentials sh -c 'echo $PPID $(hostname)')" = '0 box'
kill -KILL $!
echo done
