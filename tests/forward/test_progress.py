"""The line of progress, and Ctrl-C, in a real terminal."""

import contextlib
import os
import re
import signal
import subprocess
import sys

import pytest

LONG_SEARCH = """
import sys, threading
import fstensor as fs
from tests.planted import planted_search

fs.search(**planted_search("poisson", 1100, 0))
try:
    print("The long one", file=sys.stderr)
    fs.search(**planted_search("poisson", 200_000, 0), step=1, lam={lam})
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {{threading.current_thread()}}:
        thread.join()
    print(len(fs.search(**planted_search("poisson", 1100, 11)).fs.recommend().outliers))
"""


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0, [0, 0.5, 1]])
def test_a_long_search_shows_progress_and_stops(lam):
    """The search would take many minutes, so the process ends only if the compiled loop does."""
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", LONG_SEARCH.format(lam=lam)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, text=True) as process:
        try:
            os.close(terminal)
            shown = b""
            # On a busy machine the short search before it shows progress too.
            while not re.search(rb"(?s)The long one.*Searching +\d+%.* so far, [\d:]+ remaining", shown):
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(OSError):  # how Linux says that the other end has closed
                while text := os.read(screen, 4096):
                    shown += text
            assert process.communicate()[0] == "11\n"
        finally:
            process.kill()
            os.close(screen)
    assert b"Traceback" not in shown
    assert re.search(rb"\r +\r", shown), "the line is cleared"
