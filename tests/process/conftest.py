import os
import signal
import subprocess
import sys

import pytest


@pytest.fixture
def isolated():
    """Calls a function of a test file in a new interpreter, where a crash, a hang or a limit harms nothing."""

    def call(function, *arguments, **environment):
        code = f"import runpy; runpy.run_path({function.__code__.co_filename!r})[{function.__name__!r}](*{arguments!r})"
        with subprocess.Popen(
            [sys.executable, "-X", "faulthandler", "-c", code],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                output = process.communicate(timeout=120)[0]
            except BaseException:
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
                raise
        assert process.returncode == 0, output

    return call
