#!/bin/bash
# The Arm kernels give the same results, under emulation.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

runs_on() {
	qemu-aarch64 -cpu "$1" "$program" | tee "$scratch/results"
	[ "$(grep -c '^ok' "$scratch/results") $(grep -c SKIP "$scratch/results")" = "18 $2" ]
}

if [ "$(uname -m)" = x86_64 ]; then
	for compiler in aarch64-linux-gnu-gcc 'clang --target=aarch64-linux-gnu'; do
		build=$scratch/${compiler%% *}
		program=$build/test/unit/kernels
		check "cross-compiling with $compiler" make -s -f test/test.mk "$program" BUILD="$build" CC="$compiler" \
			CPPFLAGS=-Werror LDFLAGS=-static
		check 'with the dot product' runs_on max 0
		check 'without it' runs_on cortex-a53 6
	done
else
	skip 'cross-compiling' 'test/unit/kernels.c tests this CPU itself'
fi
done_testing
