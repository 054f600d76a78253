_lmake() {
    mapfile -d '' COMPREPLY < <(lmake --complete-line="${COMP_LINE:0:COMP_POINT}" --complete-part="$2" 2>/dev/null)
    if [[ ${#COMPREPLY[@]} == 1 && ${COMPREPLY[0]} == */ ]]; then
        compopt -o nospace 2>/dev/null
    fi
    return 0
}

complete -F _lmake COMMANDS
