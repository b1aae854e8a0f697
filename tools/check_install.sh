#!/usr/bin/env bash
# Install the project as a user would, and run it from an empty folder: from a wheel, made read-only, and from git.
# It uses Python 3.13 if it finds one, or the interpreter in $PYTHON.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT

python=${PYTHON:-}
for candidate in python3.13 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.13*/bin/python3 python3; do
    if [ -z "$python" ] && "$candidate" --version >/dev/null 2>&1; then python=$candidate; fi
done
"$python" -m venv "$scratch/venv"
pip="$scratch/venv/bin/pip"
"$pip" wheel --quiet --no-deps --wheel-dir "$scratch" "$project"
"$python" -m zipfile --list "$scratch"/*.whl >"$scratch/listing"
for file in py.typed flowgraphs/paper.toml hw_configs/loopback.toml; do
    grep -q "^sdr_ra/$file" "$scratch/listing" || { echo "the wheel lacks $file" >&2; exit 1; }
done

run_paper() {
    mkdir "$scratch/$1" && cd "$scratch/$1"
    touch "$scratch/stamp"
    XDG_CACHE_HOME="$scratch/cache" PYTHONDONTWRITEBYTECODE=1 timeout 400 \
        "$scratch/venv/bin/sdr-ra" run paper --frames 5 --require 'admitted>=20' >/dev/null
    # Root can write anywhere, so also look for anything that was written.
    written=$(find "$scratch/venv" "$scratch/$1" -newer "$scratch/stamp" -type f)
    [ -z "$written" ] || { echo "the run wrote $written" >&2; exit 1; }
    echo "sdr-ra runs from $1 on $("$python" --version)"
}

"$pip" install --quiet "$scratch"/*.whl
chmod -R a-w "$scratch/venv"
run_paper wheel
chmod -R u+w "$scratch/venv"
"$pip" install --quiet --force-reinstall --no-deps "git+file://$project"
run_paper git
