"""A CUDA device made of torch's fake tensors, which have shapes, types and devices but no values.

The trainers, autocast and each operation's derivative are the real ones. What needs a driver or a
value is stood in for below.
"""

import weakref
from collections import Counter, defaultdict
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch._subclasses import fake_tensor
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.autograd.graph import get_gradient_edge
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from optsched.training.trainers import language

aten = torch.ops.aten


class Watch(TorchDispatchMode):
    """Counts the bytes that are alive on the GPU, and notes the type that each operation gives."""

    def __init__(self):
        super().__init__()
        self.alive, self.bytes, self.peak, self.dtypes = set(), 0, 0, defaultdict(set)

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is aten._local_scalar_dense.default:  # item() and bool()
            return {torch.bool: False, torch.int64: 1}.get(arguments[0].dtype, 1.0)
        result = function(*arguments, **(options or {}))
        if function.namespace == "aten":
            tensors = [t for t in tree_leaves(result) if isinstance(t, FakeTensor)]
            on_gpu = [t for t in tensors if t.fake_device.type == "cuda"]
            for tensor in on_gpu:
                self._count(tensor.untyped_storage())
            if on_gpu:
                self.dtypes[function.overloadpacket.__name__].add(str(on_gpu[0].dtype)[6:])
        return result

    def _count(self, storage):
        if id(storage) not in self.alive:
            self.alive.add(id(storage))
            self.bytes += storage.nbytes()
            self.peak = max(self.peak, self.bytes)
            weakref.finalize(storage, self._free, id(storage), storage.nbytes())

    def _free(self, key, size):
        self.alive.remove(key)
        self.bytes -= size


class Replicated(torch.nn.Module):
    """DDP's reducer reads memory. This keeps its buckets, which hold each gradient once more."""

    process_group, no_sync = None, nullcontext

    def __init__(self, module, **options):
        super().__init__()
        self.module, self.buckets = module, [torch.empty_like(w) for w in module.parameters()]

    def forward(self, *arguments, **options):
        return self.module(*arguments, **options)


def _numpy(tensor):
    if tensor.device.type != "cpu":
        raise TypeError(f"can't convert {tensor.device} device type tensor to numpy")
    return np.zeros(tensor.shape, str(tensor.dtype)[6:])  # As for real, bf16 is refused.


def _move(module, device):
    moved = {}  # Tied weights stay tied.
    for part in module.modules():
        for name, weight in part.named_parameters(recurse=False):
            if id(weight) not in moved:
                moved[id(weight)] = weight, torch.nn.Parameter(weight.detach().to(device))
            setattr(part, name, moved[id(weight)][1])
        for name, buffer in part.named_buffers(recurse=False):
            setattr(part, name, buffer.to(device))
    return module


def _collective(tensor, *arguments, **options):
    if tensor.device.type != "cuda":
        raise RuntimeError("No backend type associated with device type cpu")


def _attention(unfused):
    """torch asks the device which kernel to take. These are its choices on an A100."""

    def attend(q, k, v, attn_mask=None, dropout_p=0.0, is_causal=False):
        allowed, plain = torch.backends.cuda, attn_mask is None
        if plain and allowed.flash_sdp_enabled() and q.dtype != torch.float32:
            return aten._scaled_dot_product_flash_attention(q, k, v, dropout_p, is_causal)[0]
        if plain and allowed.mem_efficient_sdp_enabled():
            return aten._scaled_dot_product_efficient_attention(q, k, v, None, True, 0, is_causal)[
                0
            ]
        return unfused(q, k, v, attn_mask, dropout_p, is_causal)

    return attend


@torch.no_grad()
def _backward(roots, seeds, retain_graph, create_graph, inputs, *_, accumulate_grad, **__):
    """Walk the graph as autograd's engine does, which cannot start without the driver's streams."""
    (root,), (seed,) = roots, seeds
    waits, unseen = Counter(), [root.grad_fn]
    while unseen:
        for child, _ in unseen.pop().next_functions:
            waits[child] += 1
            if child is not None and waits[child] == 1:
                unseen.append(child)
    gathered, ready = defaultdict(dict, {root.grad_fn: {root.output_nr: seed}}), [root.grad_fn]
    while ready:
        ready.sort(key=lambda node: node._sequence_nr())
        node = ready.pop()
        if not node.next_functions and not accumulate_grad:
            continue
        for (child, place), gradient in zip(node.next_functions, _run(node, gathered), strict=True):
            if child is None:
                continue
            if gradient is not None:
                wanted, sums = child._input_metadata[place], gathered[child]
                gradient = gradient.sum_to_size(wanted.shape).to(wanted.dtype)
                sums[place] = sums[place] + gradient if place in sums else gradient
            waits[child] -= 1
            if not waits[child]:
                ready.append(child)
        gradient = sums = None
    return tuple(gathered[get_gradient_edge(each).node][0] for each in inputs)


def _run(node, gathered):
    """One derivative. Then, as in the engine, what it had saved is freed."""
    given = gathered.pop(node, {})
    results = node(*map(given.get, range(len(node._input_metadata))))
    for name in vars(type(node)):
        if name.startswith("_raw_saved_"):
            for saved in tree_leaves(getattr(node, name)):
                if saved is not None and isinstance(saved.data, FakeTensor):
                    saved.register_hooks(lambda tensor: None, lambda nothing: None)
    return results if isinstance(results, tuple) else (results,)


def _answer(patch, module, **answers):
    for name, answer in answers.items():
        patch.setattr(module, name, lambda *_, answer=answer, **__: answer)


@contextmanager
def fake_gpus(count, gigabytes=40):
    """Be the first of `count` processes on a node with as many GPUs. It yields a `Watch`."""
    joined = []

    def join(backend, **options):
        assert backend == "nccl"
        joined.append(backend)

    with pytest.MonkeyPatch.context() as patch:
        _answer(patch, torch.cuda, is_available=True, is_bf16_supported=True, device_count=count)
        _answer(patch, torch.cuda, current_device=0, is_current_stream_capturing=False)
        _answer(patch, torch.cuda, set_device=None, empty_cache=None, _lazy_init=None)
        _answer(patch, torch.cuda, manual_seed=None, manual_seed_all=None)
        _answer(patch, torch.cuda, get_device_name="fake A100", reset_peak_memory_stats=None)
        card = SimpleNamespace(total_memory=gigabytes * 10**9)
        _answer(patch, torch.cuda, get_device_properties=card)
        patch.setattr(torch.cuda, "max_memory_reserved", lambda device: watch.peak)
        patch.setattr(FakeTensorMode, "avoid_device_init", True)
        _answer(patch, fake_tensor, init_gpu_context=None)
        patch.setattr(torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)

        _answer(patch, dist, get_rank=0, get_world_size=count)
        _answer(patch, dist, barrier=None, broadcast_object_list=None)
        patch.setattr(dist, "init_process_group", join)
        patch.setattr(dist, "is_initialized", lambda: bool(joined))
        for name in ("all_reduce", "reduce", "broadcast"):
            patch.setattr(dist, name, _collective)
        patch.setattr(language, "DistributedDataParallel", Replicated)

        patch.setattr(FakeTensor, "numpy", _numpy)
        patch.setattr(FakeTensor, "tolist", lambda tensor: np.ones(tensor.shape).tolist())
        _answer(patch, torch, allclose=True)
        patch.setattr(torch.nn.Module, "to", _move)
        patch.setattr(torch.autograd, "_engine_run_backward", _backward)
        attention = _attention(torch.nn.functional.scaled_dot_product_attention)
        patch.setattr(torch.nn.functional, "scaled_dot_product_attention", attention)
        with FakeTensorMode(allow_non_fake_inputs=True), Watch() as watch:
            yield watch
