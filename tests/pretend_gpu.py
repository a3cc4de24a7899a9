"""A simulated CUDA device. Data stay in host memory, and their storage is tagged as "cuda:0".

    with pretend_gpu.installed() as counts:
        ...  # use "cuda" as usual

Like CUDA, it raises an error on mixed devices, on `.numpy()`, and on a CPU Generator, also in
backward passes. It refuses the operators that the real back end lacks. For each line of seqmodels,
it counts the operations that would launch a kernel and those that would block the host. A fused
kernel counts as one launch, and the CPU kernels compute its results. It cannot show speed, memory,
streams, rounding, races, NCCL, or an operator's limits on types and sizes.

Adapted from the rough pretend device in this project's design material.
"""

import math
import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, field
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from seqmodels.arrays.chains import model as chain_model
from seqmodels.base import devices
from seqmodels.features import transforms
from seqmodels.ops import recursion
from seqmodels.ops.backends import use_backend
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.triton import self_test
from tests.operator_tables import missing_operators

MEMORY = 24 << 30
GPU, HOST = torch.device("cuda", 0), torch.device("cpu")
Base = torch._C.TensorBase

INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
WAITS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
NO_LAUNCH = {
    *("empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided", "set_", "resize_"),
    *("_unsafe_view", "squeeze_", "unsqueeze_", "transpose_", "lift_fresh"),
    *("_local_scalar_dense", "_linalg_check_errors"),
}
NO_HOST_SCALAR = {
    *("cat", "stack", "gather", "take", "index_select"),
    *("scatter", "scatter_", "scatter_add_", "index_add", "index_add_"),
}
PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm"}
LIKE = ["zeros", "ones", "empty", "full"]
FACTORIES = [
    *(*LIKE, "rand", "randn", "randint", "randperm", "arange", "eye", "linspace", "logspace"),
    *("hann_window", "hamming_window", "tril_indices", "triu_indices", "scalar_tensor"),
]
MIXED = "Expected all tensors to be on the same device, but found cuda and cpu"


@dataclass
class Counts:
    """Counts of kernel launches, synchronisations and float64 work, by line of seqmodels."""

    launches: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)
    float64_products: Counter = field(default_factory=Counter)  # multiplications and additions
    programs: Counter = field(default_factory=Counter)  # the most at once, by Triton kernel

    def clear(self):
        for counter in vars(self).values():
            counter.clear()


class _State(threading.local):
    unchecked = False


_counts, _state = Counts(), _State()


@contextmanager
def installed(fused=True, apple=False, memory=MEMORY):
    """Simulate a CUDA device inside a `with` block, and yield its `Counts`.

    Without `fused`, the Triton kernels fail their self-test. With `apple`, the device lacks what
    Apple's GPUs lack: float64 and some operators.
    """
    # These read torch's own functions when they are imported.
    for name in ("torch._dynamo", "torchaudio", "lightning"):
        import_module(name)
    _counts.clear()
    chain_model._batch_of.cache_clear()  # its graphs may be on another simulated device
    with ExitStack() as stack:

        def patch(owner, **values):
            for name, value in values.items():
                stack.enter_context(mock.patch.object(owner, name, value))

        _patch_tensors(patch)
        _patch_cuda(patch, memory)
        _patch_autocast(patch)
        patch(devices, WITHOUT_FLOAT64=devices.WITHOUT_FLOAT64 | ({"cuda"} if apple else set()))
        patch(self_test, kernel_fault=lambda *_: "" if fused else "there are none")
        patch(self_test, run_self_test=self_test.kernel_fault, kernels_work=lambda *_: fused)
        patch(transforms, _maximise_rows=_unchecked_on_host(transforms._maximise_rows))
        if fused:
            _patch_kernels(patch)
        stack.enter_context(_Checks("MPS" if apple else "CUDA"))
        yield _counts


def _is_on_gpu(values):
    try:
        return hasattr(Base.untyped_storage(values), "is_on_gpu")
    except (RuntimeError, NotImplementedError):  # a sparse tensor has no storage
        return False


def _tagged(values, on_gpu=True):
    if on_gpu:
        if values.dtype == torch.float64 and devices.widest_float(GPU) != torch.float64:
            raise TypeError("this device has no float64")
        Base.untyped_storage(values).is_on_gpu = True
    return values


def _means_gpu(device):
    return device is not None and (isinstance(device, int) or torch.device(device).type == "cuda")


def _line():
    frame = sys._getframe(1)
    while frame and "/seqmodels/" not in frame.f_code.co_filename:
        frame = frame.f_back
    if not frame:
        return "outside"
    return f"{frame.f_code.co_filename.rpartition('/seqmodels/')[2]}:{frame.f_lineno}"


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


@contextmanager
def _unchecked():
    before, _state.unchecked = _state.unchecked, True
    try:
        with torch._C._DisableTorchDispatch():
            yield
    finally:
        _state.unchecked = before


def _unchecked_on_host(function):
    """Wrap a function to skip the slow device checks when all its inputs are on the CPU."""

    def call(*arguments):
        with nullcontext() if any(map(_is_on_gpu, _tensors(arguments))) else _unchecked():
            return function(*arguments)

    return call


class _Checks(TorchDispatchMode):
    def __init__(self, backend):
        super().__init__()
        self.backend, self.missing = backend, missing_operators(backend)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if name == "set_" or _state.unchecked:
            return op(*args, **kwargs)
        if op.namespace == "seqmodels":  # check and count what happens inside the operator
            with self:
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        given = list(_tensors([*args, *kwargs.values()]))
        on_gpu = [_is_on_gpu(x) for x in given]
        # A tensor that C++ creates inside a composite operation is "loose": it takes the device of
        # the first tensor that it is combined with.
        loose = [x.is_sparse or hasattr(Base.untyped_storage(x), "is_loose") for x in given]
        if not any(on_gpu):
            result = op(*args, **kwargs)
            for x in _tensors([result]) if all(loose) and name != "lift_fresh" else ():
                if not x.is_sparse:
                    Base.untyped_storage(x).is_loose = True
            return result
        if op.name().removeprefix("aten::") in self.missing:
            raise NotImplementedError(f"{op.name()} has no kernel for {self.backend}")
        if "linalg" in name and op._can_decompose():  # inference mode leaves it whole
            with self:
                return op.decompose(*args, **kwargs)
        for place, x in enumerate(given):
            if loose[place] and x.ndim and not x.is_sparse:
                on_gpu[place] = _is_on_gpu(_tagged(x))
        target = op._schema.arguments[0].alias_info
        writes = bool(target and target.is_write)
        if _checked_wait(name, args, kwargs, given, on_gpu, writes):
            _counts.waits[_line()] += 1
        if not (op.is_view or name in NO_LAUNCH):
            _counts.launches[_line()] += 1
        result = op(*args, **kwargs)
        if name in PRODUCTS and result.dtype == torch.float64:
            _counts.float64_products[_line()] += 2 * result.numel() * given[-1].shape[-2]
        for x in () if writes else _tensors([result]):
            _tagged(x)
        return result


def _checked_wait(name, args, kwargs, given, on_gpu, writes):
    """Return whether the operation would block the host. Raise an error where CUDA would."""
    if kwargs.get("generator") is not None:
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    if name == "copy_":
        return not on_gpu[0] or (not on_gpu[1] and given[1].ndim > 0)
    if name in INDEXING:
        indices = list(_tensors(args[1]))
        if not on_gpu[0] or (name != "index" and args[2].ndim and not _is_on_gpu(args[2])):
            raise RuntimeError(f"{MIXED} ({name})")
        return any(index.dtype == torch.bool or not _is_on_gpu(index) for index in indices)
    on_host = [x for x, is_on_gpu in zip(given, on_gpu, strict=True) if not is_on_gpu]
    if any(x.ndim or name in NO_HOST_SCALAR for x in on_host) or (writes and not on_gpu[0]):
        raise RuntimeError(f"{MIXED} ({name})")
    return name in WAITS or (name == "repeat_interleave" and kwargs.get("output_size") is None)


class _Copy(torch.autograd.Function):
    @staticmethod
    def forward(context, values, on_gpu, waits):
        context.on_gpu = on_gpu
        if waits:
            _counts.waits[_line()] += 1
        with _unchecked():
            return _tagged(values.clone(), on_gpu)

    @staticmethod
    def backward(context, gradient):
        return _copied(gradient, not context.on_gpu), None, None


def _copied(values, on_gpu, waits=True):
    return values if _is_on_gpu(values) == on_gpu else _Copy.apply(values, on_gpu, waits)


def _to(self, *args, copy=False, **kwargs):
    if "other" in kwargs:
        args = (kwargs.pop("other"), *args)
    device, dtype, non_blocking, form = torch._C._nn._parse_to(*args, **kwargs)
    options = {"copy": copy} | ({"memory_format": form} if form else {})
    if device is not None and device.type == "meta":
        return Base.to(self, device, dtype)
    if _means_gpu(device):  # the host converts what it sends
        return _copied(Base.to(self, dtype or self.dtype, **options), True, not non_blocking)
    values = self if device is None else _copied(self, False, not non_blocking)
    return Base.to(values, dtype or self.dtype, **options)


def _numpy(self, *, force=False):
    if _is_on_gpu(self) and not force:
        raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
    values = _copied(self.detach() if force else self, False)
    with _unchecked():
        return Base.numpy(values, force=force)


def _tolist(self):
    if _is_on_gpu(self):
        _counts.waits[_line()] += 1
    with _unchecked():
        return Base.tolist(self)


def _deepcopy(self, memo):
    if id(self) not in memo:
        memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
    return memo[id(self)]


def _factory(make, like=False, data=None):
    """Wrap a tensor factory so that it accepts the simulated device.

    With `like`, the first argument gives the default device. `data` is the position of the
    argument whose values are copied, if there is one.
    """

    def made(*args, **kwargs):
        device, source = kwargs.get("device"), None if data is None else args[data]
        if make.__name__ == "as_tensor" and isinstance(source, Tensor):
            dtype = args[1] if len(args) > 1 else kwargs.get("dtype")
            return source.to(device=device, dtype=dtype)
        model = args[0] if like else source
        follows = device is None and isinstance(model, Tensor) and _is_on_gpu(model)
        if on_gpu := follows or _means_gpu(device):
            if kwargs.get("generator") is not None:
                raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
            if data is not None:
                _counts.waits[_line()] += 1
            elif "empty" not in make.__name__:
                _counts.launches[_line()] += 1
            kwargs["device"] = HOST
        with _unchecked():
            values = make(*args, **kwargs)
            return _tagged(values.clone() if on_gpu and data is not None else values, on_gpu)

    made.__name__ = make.__name__
    return made


def _patch_tensors(patch):
    parse, group = torch._C._nn._parse_to, torch._C._group_tensors_by_device_and_dtype

    def parse_to(*args, **kwargs):
        if args and isinstance(args[0], Tensor):
            args = (args[0].device, args[0].dtype, *args[1:])
        return parse(*args, **kwargs)

    def grouped(*args, **kwargs):
        return {(v[0][0][0].device, key[1]): v for key, v in group(*args, **kwargs).items()}

    # C++ would read the real device.
    patch(torch._C._nn, _parse_to=parse_to)
    patch(torch._C, _group_tensors_by_device_and_dtype=grouped)
    patch(
        Tensor,
        device=property(lambda x: GPU if _is_on_gpu(x) else Base.device.__get__(x)),
        is_cuda=property(_is_on_gpu),
        is_cpu=property(lambda x: Base.is_cpu.__get__(x) and not _is_on_gpu(x)),
        to=_to,
        cpu=lambda x, **_: _copied(x, False),
        cuda=lambda x, *_, **__: _copied(x, True),
        pin_memory=lambda x, *_: x,
        numpy=_numpy,
        tolist=_tolist,
        __deepcopy__=_deepcopy,
        new_tensor=_factory(Base.new_tensor, like=True, data=1),
        **{f"new_{name}": _factory(getattr(Base, f"new_{name}"), like=True) for name in LIKE},
    )
    likes = [f"{name}_like" for name in (*LIKE, "rand", "randn", "randint")]
    patch(torch, **{name: _factory(getattr(torch, name)) for name in FACTORIES})
    patch(torch, **{name: _factory(getattr(torch, name), like=True) for name in likes})
    patch(torch, **{n: _factory(getattr(torch, n), data=0) for n in ("tensor", "as_tensor")})


def _patch_cuda(patch, memory):
    def nothing(*_, **__):
        return None

    def wait(*_):
        _counts.waits[_line()] += 1

    properties = SimpleNamespace(name="Pretend GPU", total_memory=memory, major=8, minor=0)
    patch(
        torch.cuda,
        is_available=lambda: True,
        is_bf16_supported=lambda *_, **__: True,
        is_current_stream_capturing=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        get_device_capability=lambda *_: (8, 0),
        get_device_name=lambda *_: properties.name,
        get_device_properties=lambda *_: properties,
        get_rng_state=lambda *_: torch.zeros(16, dtype=torch.uint8),
        get_rng_state_all=list,
        synchronize=wait,
        **dict.fromkeys(["set_device", "empty_cache", "manual_seed_all"], nothing),
        **dict.fromkeys(["set_rng_state", "set_rng_state_all"], nothing),
    )
    for owner, name in (
        (torch._C, "_cuda_clearCublasWorkspaces"),
        (torch.optim.Optimizer, "_cuda_graph_capture_health_check"),
        (torch.optim.Optimizer, "_accelerator_graph_capture_health_check"),
    ):
        if hasattr(owner, name):
            patch(owner, **{name: nothing})


def _patch_autocast(patch):
    """Substitute CPU autocast for CUDA's, so that products really are in half precision."""
    start, is_enabled = torch.autocast.__init__, torch.is_autocast_enabled
    patch(torch.autocast, __init__=lambda own, device_type, *a, **k: start(own, "cpu", *a, **k))
    patch(torch, is_autocast_enabled=lambda *_: is_enabled("cpu"))


def launching_modules():
    """Return the modules that launch Triton kernels."""
    names = "backend", "dense", "dtw", "lattice", "search", "shared_graph", "sparse"
    return [import_module(f"seqmodels.ops.triton.{name}") for name in names]


def _patch_kernels(patch):
    """Make each Triton launch only count itself, and compute its results with the CPU kernels."""
    pytest.importorskip("triton")  # builds of torch for a CPU alone come without it
    from seqmodels.ops.cpu import backend as host_backend
    from seqmodels.ops.cpu import dtw as host_dtw
    from seqmodels.ops.triton import backend, comparison, dtw, lattice

    def count(kernel, grid, *arguments, **options):
        if not all(_is_on_gpu(x) and x.is_contiguous() for x in _tensors(arguments)):
            raise RuntimeError(f"{kernel.__name__} takes contiguous tensors on the device")
        _counts.launches[_line()] += 1
        name, programs = kernel.__name__, math.prod(grid)
        if name == "sweep_tiles":  # the programs of later frames only wait
            programs //= arguments[kernel.arg_names.index("n_frames")]
        _counts.programs[name] = max(_counts.programs[name], programs)

    def fetched(first, second, *others):
        if isinstance(first, GraphBatch):  # and its weights; the host wants float64 for both
            first = first.with_tensors(lambda x: x.double() if x.is_floating_point() else x)
            first, second = first.with_tensors(torch.clone), second.double()
        return [x.clone() if isinstance(x, Tensor) else x for x in (first, second, *others)]

    def sent(x):
        is_wide = x is not None and x.dtype == torch.float64
        return x if x is None else _tagged(x.to(devices.widest_float(GPU)) if is_wide else x)

    def answered_by(fused, on_host):
        def answer(*arguments, **wanted):
            fused(*arguments, **wanted)
            with _unchecked():
                found = on_host(*fetched(*arguments), **wanted)
                return sent(found) if isinstance(found, Tensor) else tuple(map(sent, found))

        return answer

    for module, host, names in (
        (backend, host_backend, ["total", "posteriors", "best_path"]),
        (dtw, host_dtw, ["align"]),
    ):
        answers = {name: answered_by(getattr(module, name), getattr(host, name)) for name in names}
        patch(module, **answers)
    fused_totals, search_outputs = lattice.log_likelihood, comparison._search_outputs

    def lattice_totals(*arguments):
        fused_totals(*arguments)
        counted = deepcopy(_counts)
        totals = recursion.log_likelihood(*arguments)
        vars(_counts).update(vars(counted))
        return totals

    # The search's kernels finish no clip, so the host searches them all.
    patch(comparison, _search_outputs=use_backend("tensor")(search_outputs))
    patch(lattice, log_likelihood=lattice_totals)
    for module in launching_modules():
        patch(module, launch=count)
