# Sourced by scripts/demo and scripts/test. PYTHON chooses the interpreter, which must be 3.11 or newer.

CHECKOUT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# use_environment FOLDER [EXTRAS] puts first on the PATH a virtual environment that has this checkout installed.
# It is built again only when the interpreter, the checkout's place or pyproject.toml has changed.
use_environment() {
    local folder=$CHECKOUT/$1 extras=${2:-} python=${PYTHON:-python3} wanted
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "lfopt needs Python 3.11 or newer. Name one with PYTHON=/path/to/python $0" >&2
        exit 2
    fi
    wanted="$("$python" -VV) $CHECKOUT$extras $(cksum < "$CHECKOUT/pyproject.toml")"
    if [[ ! -x $folder/bin/python || $(cat "$folder/.built-for" 2> /dev/null) != "$wanted" ]]; then
        echo "Setting up $folder. This happens once." >&2
        "$python" -m venv --clear "$folder"
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$CHECKOUT$extras"
        echo "$wanted" > "$folder/.built-for"
    fi
    export PATH=$folder/bin:$PATH
}
