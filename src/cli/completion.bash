# shellcheck shell=bash
# Bash completion for ue.  Commands and options come from its own --help.

_ue() {
	local word=${COMP_WORDS[COMP_CWORD]} choices
	if [ "$COMP_CWORD" = 1 ]; then
		choices="$("$1" --help | sed -n 's/^  \([a-z-]*\) .*/\1/p') --help --version"
	elif [ "${COMP_WORDS[COMP_CWORD - 1]}" = --suite ]; then
		choices=$(echo ue{128,192,256}-{aes,shake} ue{128,192}-module)
	elif [[ $word == -* ]]; then
		choices=$("$1" "${COMP_WORDS[1]}" --help 2>/dev/null | sed -n 's/^  ... \(--[a-z-]*\) .*/\1/p')
	fi
	mapfile -t COMPREPLY < <(compgen -W "${choices:-}" -- "$word")
}

complete -o default -F _ue ue
