import contextlib
import os
import signal
import struct
import sys
import warnings

import pytest

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals of this kind")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "compare,build,add,search,info"),
        ("serve", "invalid choice"),
        ("search x.index", "either QUERIES or --like"),
        ("search x.index q.npy --like 3", "either QUERIES or --like"),
        ("search x.index --like 3 --ids key", "--ids describes QUERIES"),
        ("search x.index q.npy --json --output r.csv", "not allowed with"),
        ("search x.index -k 3 q.npy r.npy", "unrecognized arguments: r.npy"),
        ("add x.index v --format excel", "--format: needs one of npy"),
        ("add x.index v --encoding hex", "--encoding: needs the name of an encoding"),
        ("compare --format csv", "pass VECTORS"),
        ("build v x.index --recall 95", "such as 0.95, got '95'"),
        ("build v x.index --recall nan", "got 'nan'"),
        ("build v x.index --recall 0.9 --nprobe 2", "leave out --nprobe"),
        ("build v x.index -k 5", "pass --recall too"),
        ("compare --bits many", "--bits: needs a whole number of at least 1, got 'many'"),
        ("compare -k 0", "got '0'"),
        ("compare --metric hamming", "'hamming'"),
        ("compare --nl 4", "unrecognized arguments: --nl"),
        ("build x.npy", "INDEX; see 'faiss-lod build --help'"),
    ],
)
def test_a_usage_error_is_one_line_with_status_2(run, fail, line, message):
    assert message in fail(*line.split())
    assert run(*line.split()).status == 2


def test_help_and_version_succeed(succeed):
    assert succeed("--version").startswith("faiss-lod ")
    for command in ("compare", "build", "add", "search", "info"):
        assert command in succeed("--help")
        assert succeed(command, "--help").startswith(f"usage: faiss-lod {command}")


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError(), "out of memory"),
        (OSError(28, "No space left on device", "x.index"), "x.index: No space left on device"),
        (RuntimeError("Error in void f(int) at /src/a.cpp:12: too few\n  points"), "error: too few points"),
    ],
)
def test_any_failure_is_one_line(fail, monkeypatch, error, message):
    def throw(_):
        raise error

    monkeypatch.setattr("faiss_lod.cli.info.run", throw)
    assert message in fail("info", "x.index")


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(run, monkeypatch):
    monkeypatch.setattr("faiss_lod.cli.info.run", lambda _: warnings.warn("careful", stacklevel=1))
    assert run("info", "x.index") == (0, "", "faiss-lod: warning: careful\n")


def test_it_runs_with_no_standard_streams(run, npy, tmp_path):
    with contextlib.redirect_stdout(None), contextlib.redirect_stderr(None):
        assert run("build", npy, tmp_path / "x.index").status == 0
        assert run("info", npy).status == 1


def test_a_bad_kernel_name_is_one_line(spawn):
    process = spawn("compare", env={"FAISS_LOD_KERNEL": "turbo"})
    out, err = process.communicate()
    assert (process.returncode, out, err.count("\n")) == (1, "", 1)
    assert "FAISS_LOD_KERNEL" in err
    assert "turbo" in err


def test_a_closed_pipe_is_one_line(spawn, npy, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    process = spawn("build", npy, tmp_path / "x.index", stdout=writer)
    os.close(writer)
    assert process.communicate()[1] == "faiss-lod: error: the output pipe was closed\n"
    assert process.returncode == 141


@posix
def test_a_terminal_shows_progress_and_ctrl_c_ends_it_with_one_line(spawn):
    import fcntl
    import termios

    terminal, device = os.openpty()
    fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    process = spawn("compare", stderr=device)
    os.close(device)
    shown = b""
    while b"Building LOD-MSQ" not in shown:
        shown += os.read(terminal, 4096)
    process.send_signal(signal.SIGINT)
    # Linux ends a terminal's output with an error, and other systems with an empty read.
    with contextlib.suppress(OSError):
        while more := os.read(terminal, 4096):
            shown += more
    os.close(terminal)
    assert process.wait() == 130
    assert shown.count(b"\n") == 1
    assert shown.rstrip().endswith(b"\rfaiss-lod: error: interrupted")
