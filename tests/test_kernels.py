"""How kernels are chosen, run and cached."""

import errno
import importlib.util
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
import torch
from torch.autograd import forward_ad

from torchotfs._support import kernels

SOURCE = """
from torchotfs._support.kernels import kernel, step

@step
def scaled(x):
    return 2 * x

@kernel
def add_scaled(start, stop, values, out):
    for item in range(start, stop):
        out[item] += scaled(values[item])
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setenv("HOME", str(tmp_path / "user"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setitem(sys.modules, "example", None)
    (tmp_path / "example.py").write_text(SOURCE)
    return tmp_path / "example.py"


def from_cache(file, factor=2):
    """Run the kernel as a new process would, and tell whether it was read from disk."""
    spec = importlib.util.spec_from_file_location("example", file)
    sys.modules["example"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    values, out = torch.arange(37.0), torch.zeros(37)
    module.add_scaled(len(values), values, out)
    assert torch.equal(out, factor * values)
    return bool(module.add_scaled._compiled.stats.cache_hits)


def test_a_kernel_is_compiled_once_and_again_when_a_step_changes(file):
    assert [from_cache(file), from_cache(file)] == [False, True]
    file.write_text(SOURCE.replace("2 * x", "3 * x"))
    assert [from_cache(file, 3), from_cache(file, 3)] == [False, True]


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:900] + bytes(99) + x[999:]])
def test_a_damaged_cache_is_replaced(file, damage):
    from_cache(file)
    (entry,) = file.parent.rglob("*.nbc")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [from_cache(file), from_cache(file)] == [False, True]


def test_a_read_only_installation_caches_in_the_users_folder(file):
    # A file in a folder's place stops even the superuser.
    (file.parent / "__pycache__").touch()
    assert [from_cache(file), from_cache(file)] == [False, True]
    assert list((file.parent / "user").rglob("*.nbc"))


def test_a_kernel_runs_with_no_folder_to_write_to(file):
    (file.parent / "__pycache__").touch()
    (file.parent / "user").touch()
    assert [from_cache(file), from_cache(file)] == [False, False]


def test_a_full_disk_stops_nothing_and_keeps_no_part_of_a_file(file, monkeypatch):
    def write_some(path, content):
        path.write_text("some")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", write_some)
    assert not from_cache(file)
    assert not list((file.parent / "__pycache__").iterdir())


def test_two_processes_may_start_at_once_and_import_numba_only_to_run(file):
    script = """
import sys, torch, torchotfs.coding.nr, example
assert "numba" not in sys.modules
example.add_scaled(3, torch.ones(3), out := torch.zeros(3))
assert out.tolist() == [2, 2, 2]
"""
    paths = os.pathsep.join(map(str, (file.parent, Path(__file__).parents[1])))
    command, environment = [sys.executable, "-c", script], os.environ | {"PYTHONPATH": paths}
    processes = [subprocess.Popen(command, env=environment) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert from_cache(file)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
def test_threads_do_each_item_once_and_a_forked_process_has_its_own(file, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    from_cache(file)
    child = multiprocessing.get_context("fork").Process(target=from_cache, args=[file], daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_kernels_serve_only_plain_cpu_tensors_that_need_no_gradient(monkeypatch):
    monkeypatch.delenv(kernels.SWITCH, raising=False)
    plain, learned = torch.ones(2), torch.ones(2, requires_grad=True)
    assert kernels.usable(plain)
    assert not kernels.usable(plain, learned) and not kernels.usable(plain.to("meta"))
    with torch.no_grad():
        assert kernels.usable(learned)
    with forward_ad.dual_level():
        assert not kernels.usable(forward_ad.make_dual(plain, plain))

    def chosen(x):
        return x * kernels.usable(x)

    assert not torch.vmap(chosen)(plain).any()
    assert not torch.compile(chosen, backend="eager", fullgraph=True)(plain).any()


def test_the_context_and_the_environment_switch_kernels_off(monkeypatch):
    monkeypatch.setenv(kernels.SWITCH, "1")
    with kernels.disabled():
        assert not kernels.usable()
    assert kernels.usable()
    monkeypatch.setenv(kernels.SWITCH, "0")
    assert not kernels.usable()
    monkeypatch.setenv(kernels.SWITCH, "off")
    with pytest.raises(ValueError, match="TORCHOTFS_KERNELS must be 0 or 1"):
        kernels.usable()
