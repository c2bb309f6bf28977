#!/bin/bash
# The README's demo, and the benchmarks' own checks of their results.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

export PG_CONFIG=$UE_SYSTEM_PG_CONFIG
# Their sandboxes start from this one's compiler cache.
[ ! -d "${CCACHE_DIR:-}" ] || cp -R "$CCACHE_DIR" build/ccache
check 'scripts/demo' scripts/demo 300
check 'make bench ARGS=--quick' make bench ARGS=--quick
done_testing
