# shellcheck shell=bash
# What the shell tests share: TAP, a scratch folder, and installations of their own.
set -uo pipefail
# shellcheck source=scripts/sandbox.sh
. scripts/sandbox.sh

scratch=$(mktemp -d)
tests=0

# check NAME COMMAND...  The command stops at its first error, and its output shows if it fails.
check() {
	local name=$1
	shift
	tests=$((tests + 1))
	(set -e; "$@") >"$scratch/output" 2>&1 </dev/null
	# shellcheck disable=SC2181 # as a condition, the subshell would ignore set -e
	if [ $? = 0 ]; then
		echo "ok $tests - $name"
	else
		tail -n 60 "$scratch/output" | cut -c 1-300 | sed 's/^/# /'
		echo "not ok $tests - $name"
	fi
}

skip() {
	tests=$((tests + 1))
	echo "ok $tests - $1 # SKIP $2"
}

done_testing() {
	rm -rf "$scratch"
	echo "1..$tests"
}

# A PostgreSQL with no ue in it, in place of the sandbox's.  Its folder has the same name, for ccache.
use_fresh_postgresql() {
	root=$scratch/root
	rm -rf "$root"
	copy_postgresql "$UE_SYSTEM_PG_CONFIG" "$root"
	PG_CONFIG=$root$UE_SYSTEM_PG_CONFIG
	PATH=${PG_CONFIG%/*}:$root/usr/bin:${PATH#*:}
}

# It stops with the shell that started it.
start_server() {
	sandbox=$(mktemp -d)
	PGHOST=$sandbox
	sandbox_start_server fsync=off
	trap 'pg_ctl stop -s -m immediate; rm -rf "$sandbox"' EXIT
}

installcheck() {
	make -s installcheck || { cat regression.diffs; false; }
}
