"""What a killed write leaves is removed by the next one, and nothing else is."""

import os
import subprocess
import sys
import time

import pytest

from jaxdd._runtime import files

# By its path, since importing the package takes seconds.
WRITER = """
import runpy, sys
with runpy.run_path(sys.argv[1])["atomic_path"](sys.argv[2]) as scratch:
    scratch.write_text("half")
    print(flush=True)
    input()
"""
MONTH_AGO = 2 * (time.time() - 30 * 86400,)


def write(path):
    with files.atomic_path(path) as scratch:
        scratch.write_text("whole")


@pytest.fixture
def writer(tmp_path):
    """Another process, in the middle of writing theirs.npz."""
    command = [sys.executable, "-c", WRITER, files.__file__, tmp_path / "theirs.npz"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process
        process.kill()


def test_a_killed_writers_file_goes_with_the_next_write(tmp_path, writer):
    writer.kill()
    writer.wait()
    assert len(list(tmp_path.glob(".*.partial.npz"))) == 1
    write(tmp_path / "ours.vtu")
    assert [file.name for file in tmp_path.iterdir()] == ["ours.vtu"]


def test_a_live_writer_keeps_its_file_however_old(tmp_path, writer):
    (scratch,) = tmp_path.iterdir()
    os.utime(scratch, MONTH_AGO)
    write(tmp_path / "theirs.npz")
    writer.communicate(b"\n")
    assert writer.returncode == 0
    assert (tmp_path / "theirs.npz").read_text() == "half"


def test_another_machines_file_stays_until_it_is_long_untouched(tmp_path, writer, monkeypatch):
    writer.kill()
    writer.wait()
    (scratch,) = tmp_path.iterdir()
    monkeypatch.setattr(files.platform, "node", lambda: "another")
    write(tmp_path / "ours.npz")
    assert scratch.exists()
    os.utime(scratch, MONTH_AGO)
    write(tmp_path / "ours.npz")
    assert not scratch.exists()


def test_files_of_other_programs_stay(tmp_path):
    others = {
        tmp_path / name for name in (".partial.npz", f".{32 * 'a'}.partial.npz", ".jaxdd-notes.partial.npz")
    }
    for file in others:
        file.touch()
        os.utime(file, MONTH_AGO)
    write(tmp_path / "ours.npz")
    assert set(tmp_path.iterdir()) == others | {tmp_path / "ours.npz"}
