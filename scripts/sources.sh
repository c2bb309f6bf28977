# shellcheck shell=bash disable=SC2034
# The files of each language, for scripts/format and scripts/lint.

mapfile -t c_files < <(find src test bench examples -name '*.[ch]' | sort)
mapfile -t perl_files < <(find scripts test -name '*.p[lm]' | sort)
mapfile -t shell_files < <(find scripts .ci -type f ! -name '*.pl'; find src test node/build.sh -name '*.sh' -o -name '*.bash')
