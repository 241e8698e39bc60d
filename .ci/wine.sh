# Windows builds of Python and the dependencies, under Wine. They are set up once, and kept in $WORK/wine.
WINE_HOME=$WORK/wine
WINDOWS_PYTHON=3.11

export WINEPREFIX=$WINE_HOME/prefix WINEDEBUG=-all WINEARCH=win64 LC_ALL=C.UTF-8
# No Mono, Gecko or menu entries, and Microsoft's own C runtime rather than Wine's.
export WINEDLLOVERRIDES="mscoree=;mshtml=;winemenubuilder.exe=;ucrtbase,vcomp140,msvcp140,vcruntime140,vcruntime140_1=n"
export WINEPATH="Z:$WINE_HOME/python;Z:$WINE_HOME/python/Library/bin"

# windows_python ARGUMENT...: its streams must be pipes.
windows_python() {
    : | wine "$WINE_HOME/python/python.exe" "$@" 2>&1 | cat
}

set_up_wine() {
    local wanted
    wanted="$(wine --version 2>/dev/null) $WINDOWS_PYTHON $(sha256sum <pyproject.toml)"
    [[ $(cat "$WINE_HOME/ready" 2>/dev/null) == "$wanted" ]] && return
    rm -rf "$WINE_HOME" && mkdir -p "$WINE_HOME"
    from_conda_forge "$WINE_HOME/python" --platform win-64 "python=$WINDOWS_PYTHON"
    add_packages --target "$WINE_HOME/python/Lib/site-packages" --python-platform windows \
        --python-version $WINDOWS_PYTHON --only-binary :all: -r pyproject.toml --extra test
    # Packages written in Rust take random numbers from a library that Wine 8 lacks.
    x86_64-w64-mingw32-gcc -shared -xc - -o "$WINE_HOME/python/bcryptprimitives.dll" <<<'
        unsigned char SystemFunction036(void *, unsigned long);
        int ProcessPrng(void *bytes, unsigned long long size) { return SystemFunction036(bytes, size); }'
    WINEDLLOVERRIDES=${WINEDLLOVERRIDES%;*} winecfg -v win10 2>&1 | cat >"$WINE_HOME/winecfg.log"
    echo "$wanted" >"$WINE_HOME/ready"
}

# Builds faiss_lod/_lod.pyd in the current folder with MinGW, and lets the Windows Python import the package from there.
build_for_windows() {
    python -c 'import runpy; runpy.run_path("csrc/build.py")["builder"].emit_c_code("binding.c")' >/dev/null
    x86_64-w64-mingw32-gcc -O2 "${C_FLAGS[@]}" -c csrc/*/*.c
    x86_64-w64-mingw32-gcc -O1 -shared -DMS_WIN64 -Icsrc -I"$WINE_HOME/python/include" binding.c ./*.o \
        -L"$WINE_HOME/python/libs" -lpython3 -lpython${WINDOWS_PYTHON/./} -o faiss_lod/_lod.pyd
    rm binding.c ./*.o
    echo "Z:$PWD" >"$WINE_HOME/python/Lib/site-packages/faiss_lod.pth"
}
