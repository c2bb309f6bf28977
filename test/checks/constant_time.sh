#!/bin/bash
# No branch or index depends on a secret, with each compiler and each kernel that Valgrind can run.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

memcheck() {
	valgrind -q --error-exitcode=9 "$@"
}

catches_a_leak() {
	local status=0
	memcheck "$1" --leak || status=$?
	[ $status = 9 ]
}

is_constant_time() {
	memcheck "$1" | tee "$scratch/kernels"
	for suite in ue128-aes ue128-module ue128-module+mac; do
		grep -x "$suite portable" "$scratch/kernels"
		! grep -qw avx2 /proc/cpuinfo || grep -x "$suite avx2" "$scratch/kernels"
	done
}

# Valgrind does not report a division, whose time depends on its operands.
divisions_in() {
	objdump -d --no-show-raw-insn "$@" | awk '/>:$/ { name = $2 } $2 ~ /^v?[isuf]?div/ { print name }' | sort -u
}

divides_no_secret() {
	local module=$1/src/core/module
	[ -n "$(divisions_in "$1/src/core/suite.o")" ]
	divisions_in "$module"/{keys,ring,sampling,values,words}.o "$module"/kernel/{avx2,neon,portable}.o | diff /dev/null -
}

for compiler in gcc clang; do
	program=$scratch/$compiler/test/unit/constant_time
	# DWARF 4, since Valgrind 3.19 cannot read clang's DWARF 5.
	check "building with $compiler" make -s -f test/test.mk "$program" BUILD="$scratch/$compiler" \
		CC=$compiler CPPFLAGS='-DUE_VALGRIND -gdwarf-4'
	check "$compiler: a branch on a secret is caught" catches_a_leak "$program"
	check "$compiler: nothing else is" is_constant_time "$program"
	check "$compiler: the module suites' arithmetic has no division" divides_no_secret "$scratch/$compiler"
done
done_testing
