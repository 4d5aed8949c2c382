"""A process exits, and heeds Ctrl-C, while a compiled program is calling the host."""

import subprocess
import sys
from pathlib import Path

import pytest

slow = pytest.mark.slow


@pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
@pytest.mark.parametrize(
    ("ending", "code", "output"),
    [
        ("end", 0, ""),
        ("convert", 0, "3.0\n"),
        ("element", 0, ""),
        pytest.param("raise", 1, "", marks=slow),
        pytest.param("exit", 7, "", marks=slow),
        pytest.param("thread", 0, "", marks=slow),
        pytest.param("inline", 0, "3.0\n", marks=slow),
    ],
)
def test_an_endless_program_does_not_hold_the_process(ending, code, output):
    command = [sys.executable, Path(__file__).with_name("background.py"), ending]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (code, output), result.stderr
    assert result.stderr.splitlines()[-1:] == (
        ["RuntimeError: the script's own"] if ending == "raise" else []
    )
