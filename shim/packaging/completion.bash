# shellcheck shell=bash
# Completion for brood and brood-oci. Commands and flags come from the program's own --help.

_brood_commands() { "$1" --help 2>/dev/null | sed -nE 's/^  ([a-z][a-z-]*)  +[^ ].*/\1/p'; }

# Prints "--flag VALUE" for each flag of a program, or of a program and its command.
_brood_flags() {
  "$@" --help 2>/dev/null | sed -nE 's/^  (-., )?(--[a-z_-]+( [^ ]+)?)( .*)?$/\2/p'
}

_brood() {
  local program=$1 current=$2 previous=$3 commands word command=() words
  commands=$(_brood_commands "$program")
  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    [[ $word != -- ]] || return 0
    if ((${#command[@]} == 0)) && grep -qxF -- "$word" <<<"$commands"; then command=("$word"); fi
  done

  local flags value
  flags=$(_brood_flags "$program" "${command[@]}")
  value=$(awk -v flag="$previous" '$1 == flag { print $2 }' <<<"$flags")
  if [[ -n $value ]]; then
    # The lower-case choices of a value such as none|host|PATH. With no match, bash offers files.
    words=$(tr '|' '\n' <<<"$value" | grep -xE '[a-z]+')
  elif [[ $current == -* ]]; then
    words="--help $(cut -d ' ' -f 1 <<<"$flags")"
  elif ((${#command[@]} == 0)); then
    words=$commands
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -o default -F _brood brood brood-oci
