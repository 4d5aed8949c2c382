"""The memory guard on other platforms, with stand-ins for what they answer."""

import os
import sys
from types import SimpleNamespace

import jax
import psutil
import pytest
from common import cavity

import jaxdd
from jaxdd._runtime import memory


def test_windows_has_a_limit_and_counts_what_is_in_use(tmp_path, monkeypatch):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=3 * 2**30))
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.delattr(os, "sysconf_names", raising=False)
        for name in ("_STATUS", "_MEMBERSHIP", "_CGROUPS"):
            windows.setattr(memory, name, tmp_path / "missing")
        windows.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8 * 2**30))
        windows.setattr(psutil, "Process", lambda: process)
        assert memory.fits(4 * 2**30)
        with pytest.raises(MemoryError, match=r"6\.0 GiB .* this machine is 8\.0 GiB, and 3\.0 are in use"):
            memory.require_memory(6 * 2**30, "This", memory.SMALLER)


@pytest.fixture
def card(monkeypatch):
    """The counts of an accelerator that has 16 GiB."""
    counts = {"bytes_limit": 16 * 2**30, "bytes_in_use": 0}
    device = SimpleNamespace(device_kind="Card", memory_stats=lambda: counts)
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return counts


def test_an_accelerator_has_its_own_limit(card, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    memory.require_device_memory(15 * 2**30, "This", memory.SMALLER)
    card["bytes_in_use"] = 2 * 2**30
    with pytest.raises(MemoryError, match=r"the Card is 16\.0 GiB, and 2\.0 are in use"):
        memory.require_device_memory(15 * 2**30, "This", memory.SMALLER)
    card.clear()
    with pytest.raises(MemoryError, match=r"this machine is 1\.0 GiB"):
        memory.require_device_memory(15 * 2**30, "This", memory.SMALLER)


@pytest.mark.parametrize(("linear", "what"), [("device", "A direct solve"), ("superlu", "The assembly")])
def test_a_solve_that_fits_the_host_but_not_the_accelerator_is_refused(card, linear, what):
    card["bytes_limit"] = 1000
    with pytest.raises(MemoryError, match=f"{what} .* the Card"):
        jaxdd.solve(jaxdd.Space(jaxdd.rectangle(4, 4)), cavity(), solver=jaxdd.Newton(linear=linear))
