# Completion for tx: its own options, and then the command's.
_tx() {
    local current=${COMP_WORDS[COMP_CWORD]} index
    for ((index = 1; index < COMP_CWORD; index++)); do
        case ${COMP_WORDS[index]} in
        --json | --check | --retries | --timeout | --only | --exclude | --after | --services | --verify | --forget)
            ((++index < COMP_CWORD)) || return ;;
        -*) ;;
        *) break ;;
        esac
    done
    if ((index < COMP_CWORD)); then
        declare -F _command_offset >/dev/null && _command_offset "$index"
    elif [[ $current == -* ]]; then
        mapfile -t COMPREPLY < <(compgen -W '--dry-run --ask --summary --diff --json --check --retries
            --timeout --detach --no-sync --no-network --live-local --live-signals --fold --no-fold --only
            --exclude --after --services --record --history --undo --force --forget --verify
            --list --help --version' -- "$current")
    else
        mapfile -t COMPREPLY < <(compgen -c -- "$current")
    fi
}
complete -o default -F _tx tx
