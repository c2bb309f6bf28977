#!/bin/bash
# make installcheck, and again with the extension under AddressSanitizer and UBSan.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

plainly() {
	start_server
	installcheck
}

sanitized() {
	local flags='-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer'
	copy_checkout "$scratch/sanitized"
	cd "$scratch/sanitized"
	use_fresh_postgresql
	make -s -f test/sanitized.mk library CFLAGS="-O2 -g1 $flags"
	make -s -o client -o install-client install COPT="-O1 -g1 $flags"
	nm ue.so | grep __asan_report >/dev/null
	start_server
	# p11-kit's constructor would start the sanitizer from within newlocale(), which deadlocks.
	gcc -fsanitize=address -shared -fPIC -Wl,-z,initfirst -xc - -o "$scratch/first.so" <<<'int unused;'
	# The server frees nothing at exit, and measures its stack by the addresses of locals.
	ASAN_OPTIONS=detect_leaks=0:detect_stack_use_after_return=0 \
		LD_PRELOAD="$(gcc -print-file-name=libasan.so) $scratch/first.so" pg_ctl restart -s -l "$sandbox/server.log"
	installcheck || { grep -A 20 -E 'runtime error|ERROR: Addr' "$sandbox/server.log"; false; }
}

check 'make installcheck' plainly
check 'make installcheck under ASan and UBSan' sanitized
done_testing
