# What every step shares. Environments, builds and logs go to $FAISS_LOD_CI_DIR, outside the checkout.
set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export WORK=${FAISS_LOD_CI_DIR:-${TMPDIR:-/tmp}/faiss-lod-ci}
mkdir -p "$WORK"
cd "$ROOT"

# Steps share the cores, so idle threads must not spin.
export OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_PROGRESS_BAR=off PIP_QUIET=2
unset FAISS_LOD_KERNEL

C_FLAGS=(-std=c11 -ffp-contract=off -Wall -Wextra -Werror -Icsrc)
SANITIZERS=(-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all -fno-omit-frame-pointer)

# new_environment NAME [PYTHON]: makes an empty virtual environment and enters it.
new_environment() {
    "${2:-python3}" -m venv --clear --without-pip "$WORK/$1-env"
    source "$WORK/$1-env/bin/activate"
}

# user_environment NAME: the same with pip, for commands that the docs give to users.
user_environment() {
    new_environment "$1" && python -m ensurepip --default-pip >/dev/null
}

# add_packages ARGUMENT...: as `pip install`, by uv, which unpacks each wheel once for all steps. It gets pip's sources
# and the system's certificates.
add_packages() {
    local pip=$WORK/uv/bin/pip index
    flock "$WORK/uv.lock" bash -c '[[ -x $1/bin/uv ]] || { python3 -m venv "$1" && "$1/bin/pip" install uv; }' - "$WORK/uv"
    index=${PIP_INDEX_URL:-$(PIP_QUIET=0 "$pip" config get global.index-url 2>/dev/null || true)}
    SSL_CERT_FILE=${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt} UV_HTTP_TIMEOUT=180 "$WORK/uv/bin/uv" pip install -q \
        ${index:+--default-index "$index"} ${PIP_FIND_LINKS:+--find-links "$PIP_FIND_LINKS"} "$@"
}

# from_conda_forge FOLDER ARGUMENT...: for programs that neither Debian nor their makers' wheels have.
from_conda_forge() {
    if ! command -v micromamba >/dev/null; then
        echo "this step needs ${*: -1} from conda-forge; put micromamba on the PATH"
        return 1
    fi
    rm -rf "$1"
    flock -o "$WORK/conda.lock" micromamba create -q -y -c conda-forge --override-channels --no-pyc -p "$@" \
        >"$1.log" 2>&1 || { cat "$1.log" && return 1; }
}

# enter_copy NAME: moves to a copy of the source, so that steps never share a build.
enter_copy() {
    local copy=$WORK/$1-source
    rm -rf "$copy" && mkdir "$copy"
    git -C "$ROOT" ls-files -z --cached --others --exclude-standard |
        tar -C "$ROOT" --null --ignore-failed-read -T - -c | tar -C "$copy" -x
    cd "$copy"
}

# try_readme_here: its first program. Python looks in the current folder first, which in a clone holds the source.
try_readme_here() {
    awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' README.md | grep . | python -
}

# build_check OUTPUT COMPILER [FLAG...]: the program that compares the kernels without Python.
build_check() {
    "${@:2}" "${C_FLAGS[@]}" csrc/*/*.c tests/native/check/*.c -lm -o "$WORK/$1"
}
