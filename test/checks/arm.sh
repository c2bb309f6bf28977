#!/bin/bash
# The Arm kernels give the same results, under emulation.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

program=$scratch/test/unit/kernels

runs_on() {
	qemu-aarch64 -cpu "$1" "$program" | tee "$scratch/results"
	[ "$(grep -c '^ok' "$scratch/results") $(grep -c SKIP "$scratch/results")" = "12 $2" ]
}

if [ "$(uname -m)" = x86_64 ]; then
	check 'cross-compiling' make -s -f test/test.mk "$program" BUILD="$scratch" CC=aarch64-linux-gnu-gcc \
		CPPFLAGS=-Werror LDFLAGS=-static
	check 'with the dot product' runs_on max 0
	check 'without it' runs_on cortex-a53 4
else
	skip 'cross-compiling' 'test/unit/kernels.c tests this CPU itself'
fi
done_testing
