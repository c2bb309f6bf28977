#!/bin/bash
# The unit tests under AddressSanitizer and UBSan.  noise_test is left out for its length.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

build=$scratch/build
check 'building' make -s -f test/test.mk unit BUILD="$build" CC=clang \
	CFLAGS='-O2 -g -fsanitize=address,undefined -fno-sanitize-recover=all'
for program in kernels value_test update_test text_test search_test mask_test misuse_test failure_test; do
	check "$program" "$build/test/unit/$program"
done
done_testing
