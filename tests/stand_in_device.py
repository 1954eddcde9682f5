"""A device that is not the CPU, for machines without a GPU. Import it in a process of its own.

Its tensors hold real values, and it refuses what CUDA refuses: to mix them with the CPU's, or to
hand them to NumPy. So it tests where tensors are placed, and nothing of a GPU's arithmetic.
"""

import functools

import torch
from lightning.pytorch.accelerators import Accelerator
from torch.utils._pytree import tree_flatten, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE, CPU, aten = torch.device("standin:0"), torch.device("cpu"), torch.ops.aten
AS_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
SET = aten.set_.source_Storage_storage_offset
MAY_MIX = {"copy_", "_to_copy"}
CPU_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}


def is_here(value):
    return isinstance(value, torch.Tensor) and value.device.type == DEVICE.type


def deep_copy(tensor, memo, usual=torch.Tensor.__deepcopy__):
    """The device has no allocator of storages, and torch would crash in asking it."""
    if not is_here(tensor) or not tensor.is_leaf:
        return usual(tensor, memo)
    return memo.setdefault(id(tensor), tensor.detach().clone().requires_grad_(tensor.requires_grad))


def alias(tensor, device, blank):
    own = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(own.data_ptr(), device, own.nbytes())
    storage.owner = own  # which keeps the memory for as long as the alias lives
    return SET.redispatch(
        AS_CPU, blank, storage, tensor.storage_offset(), tensor.shape, tensor.stride()
    )


def to_host(value):
    if is_here(value):
        return alias(value, CPU, torch.empty(0, dtype=value.dtype))
    return CPU if isinstance(value, torch.device) else value


def to_device(value):
    if not isinstance(value, torch.Tensor):
        return value
    return alias(value, DEVICE, torch._C._acc.create_empty_tensor((0,), value.dtype))


def compute(op, *args, **kwargs):
    name = op.overloadpacket.__name__
    if op.is_view:
        return op.redispatch(AS_CPU, *args, **kwargs)
    checked = (args[0], *args[2:]) if name in CPU_INDICES else (args, kwargs)
    tensors = [t for t in tree_flatten(checked)[0] if isinstance(t, torch.Tensor)]
    strays = [
        t for t in tensors if not is_here(t) and (t.ndim or (t is args[0] and name[-1] == "_"))
    ]
    if strays and name not in MAY_MIX:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}")
    given = tree_flatten((args, kwargs))[0]
    own_args, own_kwargs = tree_map(to_host, (args, kwargs))
    originals = dict(zip(map(id, tree_flatten((own_args, own_kwargs))[0]), given, strict=True))
    result = op(*own_args, **own_kwargs)
    if kwargs.get("device") == CPU:
        return result
    return tree_map(lambda v: originals[id(v)] if id(v) in originals else to_device(v), result)


torch.Tensor.__deepcopy__ = deep_copy
library = torch.library.Library("aten", "IMPL")
for full in torch._C._dispatch_get_all_op_names():
    has = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, full)
    if (
        full.startswith("aten::")
        and not has("CompositeImplicitAutograd")
        and not has("PrivateUse1")
    ):
        name, _, overload = full.removeprefix("aten::").partition(".")
        op = getattr(getattr(aten, name), overload or "default")
        if has("CPU") or not (op.is_view or torch.Tag.inplace_view in op.tags):
            library.impl(op, functools.partial(compute, op), "PrivateUse1")


class StandIn(Accelerator):
    setup_device = teardown = lambda *_: None
    parse_devices = staticmethod(lambda devices: 1)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "standin")
