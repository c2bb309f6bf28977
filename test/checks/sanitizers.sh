#!/bin/bash
# The unit tests under AddressSanitizer and UBSan.  noise_test is left out for its length.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

flags=(CC=clang CFLAGS='-O2 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all')
programs=(value_test update_test text_test key_file_test search_test mask_test misuse_test failure_test module_test mac_test)
unit=$scratch/build/test/unit

catches_an_overrun() {
	"$unit/overrun" 2>"$scratch/report" && false
	grep heap-buffer-overflow "$scratch/report"
}

check 'building the kernels' make -s -f test/test.mk "$scratch/kernels/test/unit/kernels" BUILD="$scratch/kernels" "${flags[@]}"
check kernels "$scratch/kernels/test/unit/kernels"
check 'building the rest' make -s -f test/sanitized.mk "${programs[@]/#/$unit/}" "$unit/overrun" BUILD="$scratch/build" "${flags[@]}"
check "a kernel's short operand is caught" catches_an_overrun
for program in "${programs[@]}"; do
	check "$program" "$unit/$program"
done
for program in update_test search_test failure_test; do
	check "$program, in a module suite" env UE_TEST_SUITE=ue192-module "$unit/$program"
done
check 'failure_test, with a MAC' env UE_TEST_SUITE=ue128-module UE_TEST_AUTHENTICATE=1 "$unit/failure_test"
done_testing
