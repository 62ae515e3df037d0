"""A stand-in accelerator for machines without a GPU.

Tensors on DEVICE compute real values on the CPU, but follow CUDA's rules: mixing
them with CPU tensors raises, `.numpy()` raises, and every read by the host counts
as one synchronisation. So does a blocking copy to the device, under its own name.
It shows placement and synchronisation, never speed.

    with StandIn() as device:
        model.to(DEVICE)
        ...
    device.syncs, device.blocking_copies, device.elements_to_host, device.launches
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
torch._C._set_only_lift_cpu_tensors(
    True
)  # torch.tensor(..., device=) builds on the CPU, then moves
DEVICE = torch.device("standin", 0)

# Ops that make the host wait on CUDA: for a value, an output size or an error flag.
_WAITING = {
    "_local_scalar_dense",
    "equal",
    "is_nonzero",
    "allclose",
    "nonzero",
    "masked_select",
    "_unique2",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class DeviceTensor(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        tensor.values_ = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(StandIn.active or StandIn(), func, args, kwargs or {})

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"DeviceTensor({self.values_})"


class StandIn(TorchDispatchMode):
    active = None

    def __init__(self):
        super().__init__()
        self.syncs = self.blocking_copies = self.elements_to_host = self.launches = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        StandIn.active = self
        return _run(self, func, args, kwargs or {})


def _run(counts, func, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    on_device = [t for t in tensors if isinstance(t, DeviceTensor)]
    target = kwargs.get("device")
    if not on_device and (target is None or target.type != DEVICE.type):
        return func(*args, **kwargs)

    name = func.overloadpacket.__name__
    to_host = (target is not None and target.type == "cpu") or (
        name == "copy_" and not isinstance(args[0], DeviceTensor)
    )
    if name in ("_to_copy", "copy_") and not to_host and not isinstance(tensors[-1], DeviceTensor):
        counts.blocking_copies += not (kwargs.get("non_blocking") or args[2:] == (True,))
    if to_host and name in ("_to_copy", "copy_"):
        counts.syncs += 1
        counts.elements_to_host += on_device[0].numel()
    elif name in _WAITING or (name == "index" and any(t.dtype == torch.bool for t in tensors[1:])):
        counts.syncs += 1
    elif not func.is_view:
        counts.launches += 1
    strays = any(t.ndim and not isinstance(t, DeviceTensor) for t in tensors)
    if name not in _INDEXING and name not in ("copy_", "_to_copy") and on_device and strays:
        raise RuntimeError(f"{func}: expected all tensors on {DEVICE}, but one is on the CPU")

    def unwrap(value):
        if isinstance(value, DeviceTensor):
            return value.values_
        return torch.device("cpu") if isinstance(value, torch.device) else value

    out = func(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
    if to_host:
        return out.clone() if name == "_to_copy" else out
    out = tree_map_only(torch.Tensor, DeviceTensor, out)
    if not on_device or out is None:
        return out
    return return_and_correct_aliasing(func, args, kwargs, out)
