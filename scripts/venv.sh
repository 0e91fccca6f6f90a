# Sourced by run.sh, test.sh and docs.sh. ensure_venv EXTRA makes or updates .venv/ with that extra.
#
# torch is the one that $PYTHON (default python3) already has, if that is new enough; or what
# TORCHORB_TORCH names, as pip would take it; or else the version in constraints.txt.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="$root/.venv"

folder_of_own_torch() {
    "${PYTHON:-python3}" -I - <<'END'
from importlib.metadata import distributions
for torch in distributions(name="torch"):
    if (2, 6) <= tuple(map(int, torch.version.split(".")[:2])) < (3,):
        print(torch.locate_file(""))
    break
END
}

install() {
    local python="$venv/bin/python" pins="$venv/constraints.txt" own="" link
    link="$("$python" -c 'import site; print(site.getsitepackages()[0])')/own-torch.pth"
    [[ -n "${TORCHORB_TORCH:-}" || -d "$(dirname "$link")/torch" ]] || own="$(folder_of_own_torch)"
    [[ "$own" ]] && echo "$own" >"$link"
    cp "$root/scripts/constraints.txt" "$pins"
    if [[ -f "$link" || -d "$(dirname "$link")/torch" || -n "${TORCHORB_TORCH:-}" ]]; then
        grep -v '^torch==' "$root/scripts/constraints.txt" >"$pins"
    fi
    "$python" -m pip install --constraint "$pins" ${TORCHORB_TORCH:+"$TORCHORB_TORCH"} \
        --editable "$root[$1]" || return
    # An editable install is not compiled, and Python may be set never to keep what it compiles.
    "$python" -m compileall -q "$root/torchorb"
}

ensure_venv() {
    local stamp="$venv/.installed-$1" wanted
    wanted="$root $(cat "$root/pyproject.toml" "$root/scripts/constraints.txt" | cksum)"
    if [[ -x "$venv/bin/torchorb" && -f "$stamp" ]] &&
        [[ "$(cat "$stamp")" == "$wanted ${TORCHORB_TORCH:-}" ||
            (-z "${TORCHORB_TORCH:-}" && "$(cat "$stamp")" == "$wanted "*) ]]; then
        return
    fi
    echo "Setting up $venv ..." >&2
    [[ -x "$venv/bin/pip" ]] || "${PYTHON:-python3}" -m venv "$venv" >&2
    if ! install "$1" >"$venv/install.log" 2>&1; then
        tail -n 20 "$venv/install.log" >&2
        exit 2
    fi
    echo "$wanted ${TORCHORB_TORCH:-}" >"$stamp"
}
