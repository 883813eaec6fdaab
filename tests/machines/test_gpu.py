"""Settings and signals on different devices, on a mock GPU, and a fork that cannot use CUDA."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchotfs as zak
from tests.helpers import db, randn, veh_a

GPU = torch.device("meta")


class OnGpu(torch.Tensor):
    """Holds its numbers on the CPU, and claims to be elsewhere."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        claimed = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), dtype=held.dtype, device=GPU
        )
        claimed.held = held
        return claimed

    @classmethod
    def __torch_dispatch__(cls, *call):
        raise RuntimeError("a tensor of the mock GPU is used without DeviceRules")

    def tolist(self):
        return self.held.tolist()


class DeviceRules(TorchDispatchMode):
    """CUDA's rule: only copies, indices and scalars of the CPU may meet a tensor of the GPU."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, dict(kwargs or {})
        indexed = name.strip("_") in ("index", "index_put", "index_put_impl")
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        on_gpu = any(isinstance(x, OnGpu) for x in tensors)
        strict = [] if name == "copy_" else tensors[:1] if indexed else tensors
        if on_gpu and any(x.ndim and not isinstance(x, OnGpu) for x in strict):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        if kwargs.get("device") is not None:
            on_gpu, kwargs["device"] = kwargs["device"] == GPU, torch.device("cpu")
        if on_gpu and name == "_conj":  # The wrapper would hide a lazy conjugate's flag.
            func = torch.ops.aten._conj_physical.default
        held = tree_map_only(OnGpu, lambda x: x.held, (args, kwargs))
        result = func(*held[0], **held[1])
        if on_gpu and torch.Tag.inplace_view in func.tags:
            with no_dispatch():
                args[0].as_strided_(result.shape, result.stride())
        if name.endswith("_"):
            return args[0]
        return tree_map_only(torch.Tensor, OnGpu, result) if on_gpu else result


class KeptData(TorchFunctionMode):
    """Torch would drop the numbers of a list or array that it puts on the meta device."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and args[0].device == GPU:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(GPU)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == GPU:
            return func(*args, **kwargs | {"device": None}).to(GPU)
        return func(*args, **kwargs)


LAYOUTS = {"point": zak.PointPilot, "box": zak.BoxPilot, "spread": zak.SpreadPilot}


def equalised(layout, settings_on, signals_on):
    """The symbols of two frames, and the gradient of their energy to each setting."""
    values = -3.0, [[20.0], [25.0]], 0.2, 0.3
    settings = [torch.tensor(x).double().to(settings_on).requires_grad_() for x in values]
    pdr_db, tpnr_db, *rolloffs = settings
    grid = zak.Grid(20, 16, 60e3, zak.RRC(*rolloffs))
    link = zak.Link(LAYOUTS[layout](grid, 2.51e-6, 1e3, pdr_db), tpnr_db)
    paths = veh_a(2).map(lambda x: x.to(signals_on))
    y = link.send(paths, [(1, 0)], randn(1, link.num_symbols).sgn().to(signals_on), seed=0)
    symbols = link.equalise(y)[0] + link.equalise(y, link.perfect(paths, [(1, 0)]))[0]
    assert symbols.device == torch.device(signals_on)
    slopes = torch.autograd.grad(symbols.abs().square().sum(), settings)
    return [x.detach().cpu() for x in (symbols, *slopes)]


@pytest.mark.parametrize(
    ("layout", "settings_on", "signals_on"),
    [*((layout, GPU, GPU) for layout in LAYOUTS), ("point", GPU, "cpu"), ("point", "cpu", GPU)],
)
def test_learned_settings_may_lie_on_any_device(layout, settings_on, signals_on):
    with DeviceRules(), KeptData():
        found = equalised(layout, settings_on, signals_on)
    for value, expected in zip(found, equalised(layout, "cpu", "cpu"), strict=True):
        assert db(value, expected) < -100


FORKED = """
import os, sys, torch
import torchotfs as zak

parent = os.getpid()

def start_cuda(*_):
    raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")

class Channels(torch.utils.data.Dataset):
    def __getitem__(self, seed):
        assert os.getpid() != parent and "sionna" not in sys.modules
        torch.cuda.is_available, torch.cuda.device_count = lambda: True, lambda: 1
        torch.cuda.init = start_cuda
        torch.cuda.get_rng_state = lambda device: start_cuda()
        torch.cuda._is_in_bad_fork = lambda: True
        gain = zak.UMa().draw(seed=seed).gain
        assert torch.cuda.is_available()
        return gain

options = {"num_workers": 1, "multiprocessing_context": "fork"}
(gain,) = torch.utils.data.DataLoader(Channels(), None, sampler=[3], **options)
assert gain.shape == (400,)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It cannot fork.")
def test_a_forked_worker_beside_cuda_can_be_the_first_to_use_sionna():
    subprocess.run([sys.executable, "-c", FORKED], check=True, cwd=Path(__file__).parents[2])
