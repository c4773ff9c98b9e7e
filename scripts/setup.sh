# Shared by the scripts beside it. Run from the top of the checkout.

# The libraries that Qt and OpenGL load, and the Debian or Ubuntu package of each.
LIBRARIES="
libEGL.so.1:libegl1 libGL.so.1:libgl1 libGLX_mesa.so.0:libglx-mesa0 libglib-2.0.so.0:libglib2.0-0
libdbus-1.so.3:libdbus-1-3 libfontconfig.so.1:libfontconfig1 libX11-xcb.so.1:libx11-xcb1
libxkbcommon-x11.so.0:libxkbcommon-x11-0 libxcb-cursor.so.0:libxcb-cursor0
libxcb-icccm.so.4:libxcb-icccm4 libxcb-image.so.0:libxcb-image0 libxcb-keysyms.so.1:libxcb-keysyms1
libxcb-randr.so.0:libxcb-randr0 libxcb-render-util.so.0:libxcb-render-util0
libxcb-shape.so.0:libxcb-shape0 libxcb-xkb.so.1:libxcb-xkb1"

has_display() {
    [ "$(uname)" != Linux ] || [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]
}

# need_system [PACKAGE...]: as root, install these and any missing library; otherwise name them.
need_system() {
    [ "$(uname)" = Linux ] || return 0
    local known entry missing="$*"
    known=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p)
    for entry in $LIBRARIES; do
        [[ $known == *"${entry%:*} "* ]] || missing="$missing ${entry#*:}"
    done
    [ -n "$(find /usr/share/fonts -type f -print -quit 2>/dev/null)" ] || missing="$missing fonts-dejavu-core"
    [ -n "$missing" ] || return 0
    if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
        echo "System packages are missing. On Debian or Ubuntu: sudo apt-get install $missing" >&2
        exit 1
    fi
    echo "Installing $missing"
    apt-get update -qq
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing >/dev/null
}

# need_python EXTRAS: install the checkout with these extras into .venv, unless that is up to date.
need_python() {
    local python="${PYTHON:-python3}" stamp=".venv/installed-$1"
    if [ ! -x .venv/bin/uv ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "napari-tv needs Python 3.11 or newer. Name one, as in PYTHON=python3.12 $0" >&2
            exit 1
        fi
        "$python" -m venv .venv
        .venv/bin/python -m pip install --quiet --disable-pip-version-check uv
    fi
    if ! cmp -s pyproject.toml "$stamp"; then
        # uv is many times faster, but does not read pip's settings, such as a company's mirror.
        .venv/bin/uv pip install --quiet --python .venv --compile-bytecode -e ".[$1]" ||
            .venv/bin/python -m pip install -e ".[$1]"
        cp pyproject.toml "$stamp"
    fi
}
