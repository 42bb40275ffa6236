# Sourced by run and test: makes .venv with the extras in $extras, and enters it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
stamp="$root/.venv/installed-$extras"
if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Setting up $root/.venv ..." >&2
    "${PYTHON:-python3}" -m venv "$root/.venv"
    # The release of torch that the figures in the docs come from.
    "$root/.venv/bin/python" -m pip install --quiet torch==2.13.0 --editable "${root}[$extras]" >&2
    cp "$root/pyproject.toml" "$stamp"
fi
export PATH="$root/.venv/bin:$PATH"
