#compdef COMMANDS

_lmake() {
    local -a found
    found=(${(0)"$(lmake --complete-line="${(j: :)words[1,CURRENT-1]} $QIPREFIX$PREFIX" 2>/dev/null)"})
    compadd -S '' -- ${(M)found:#*/}
    compadd -- ${found:#*/}
    (( $#found ))
}

# It is either sourced, or loaded from $fpath at the first completion.
if [[ $zsh_eval_context[-1] == loadautofunc ]]; then
    _lmake "$@"
else
    compdef _lmake COMMANDS
fi
