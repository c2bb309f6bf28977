#!/bin/bash
# Each fuzzer, for a fixed number of seeded runs, or for UE_FUZZ_SECONDS each.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

build=$scratch/build
declare -A runs=([object]=30000 [large]=200 [value]=2000 [csv]=10000 [term]=20000)

make_corpora() {
	local n=0 text
	mkdir "${!runs[@]}"
	while read -r text; do
		n=$((n + 1))
		printf '# a comment\r\n%s\n' "$text" >"object/text$n"
		iconv -t UTF-16 "object/text$n" >"object/wide$n"
		base64 -d <<<"${text#*:}" >"object/binary$n"
	done < <(grep -h -m 10 -oE '(UE-SECRET-KEY|ue-ciphertext):[^"]+' "$checkout"/test/vectors/format*.json)
	for choices in 200 201 203 223 243 112 300 304 312 322 323 353; do printf '%b' "\\0$choices\\13\\4\\0\\10\\0" | tee "large/$choices" >"value/$choices"; done
	printf 'users.email:casefold' >term/label
	printf 'Groß İ ﬃ ᾷ 각 ﷺ \xcd\xba\xdd\x81' >term/text
	printf '\0id,a,b\n1,"x ""y""\nz",\n\n2,"",=1\n' >csv/plain
	printf '\7title\r\n\r\n"B"; ID ;A\r\n\xe9;1;"\\."\r\n' >csv/spreadsheet
	printf '\0title\n\xef\xbb\xbfid,a,b' >csv/late_mark
	{ printf '\0'; printf 'id\ta\tb\n1\tx\ty\n' | iconv -t UTF-16; } >csv/wide
}

fuzz() {
	local length=(-runs="${runs[$1]}" -seed=1)
	[ -z "${UE_FUZZ_SECONDS:-}" ] || length=(-max_total_time="$UE_FUZZ_SECONDS")
	"$build/test/fuzz/$1_fuzzer" "${length[@]}" -max_len=20000 -close_fd_mask=2 -timeout=30 -malloc_limit_mb=64 \
		-artifact_prefix="$TESTLOGDIR/" "$1"
}

check 'building' make -s -f test/sanitized.mk fuzzers BUILD="$build" CC=clang \
	CFLAGS='-O2 -g1 -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all -fsanitize-coverage-ignorelist=test/fuzz/ignored.txt'
cd "$scratch" || exit
check 'making the corpora' make_corpora
for target in "${!runs[@]}"; do
	check "the $target fuzzer" fuzz "$target"
	[ -z "${UE_FUZZ_SECONDS:-}" ] || grep '^Done' "$scratch/output" | sed "s/^/# $target: /"
done
done_testing
