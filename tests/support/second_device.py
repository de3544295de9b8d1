"""A device that is not the CPU and holds real values, with CUDA's rules for mixing the two.

Its tensors wrap CPU tensors, so it checks placement and says nothing of CUDA's kernels or speed.
Installing it changes torch for good: do so in a process of its own, with one thread.
"""

from copy import deepcopy

import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "second"
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
COPIES = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_SCALARS = {"fill", "masked_fill", "index_fill", "floor_divide", "where"}


class PlacementError(Exception):
    """Not a RuntimeError, which a fallback in the code under test might swallow."""


class Resident(torch.Tensor):
    """A tensor on the second device. `held` is the CPU tensor with its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=f"{NAME}:0", **layout
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return SecondDevice.installed.__torch_dispatch__(op, types, args, kwargs)

    def tolist(self):
        return self.held.tolist()

    def __deepcopy__(self, memo):
        twin = Resident(deepcopy(self.held, memo)).requires_grad_(self.requires_grad)
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin

    def __format__(self, spec):
        return format(self.held, spec)

    def __repr__(self):
        return f"Resident({self.held})"


class Generator(torch.Generator):
    """Draws the CPU's numbers on either device, so that whole runs can be compared."""

    residents = {}  # noqa: RUF012 (by address, which is all that survives dispatch)

    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        if torch.device(device).type == NAME:
            self.residents[self._cdata] = self


class Backend(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        """The state is the CPU's, which is restored on its own."""

    def get_amp_supported_dtype(self):
        return []


def mapped(function, value):
    """`value` with `function` applied to each of its tensors."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: mapped(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [mapped(function, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value


def strays(op, args, on_cpu):
    """Those of an operation's CPU tensors that CUDA would refuse beside its own."""
    name = op.overloadpacket.__name__
    if name in COPIES:
        return []
    if name in INDEXING and isinstance(args[0], Resident):  # indices may be on the CPU
        return [t for t in on_cpu if t.ndim and any(t is value for value in args[2:3])]
    if torch.Tag.pointwise in op.tags or name.rstrip("_") in TAKE_SCALARS:
        return [t for t in on_cpu if t.ndim or (name.endswith("_") and t is args[0])]
    return on_cpu


class SecondDevice(TorchDispatchMode):
    """Runs the device's operations. `watch(op, args, kwargs)` sees each first, on the CPU."""

    installed = None

    def __init__(self, watch):
        super().__init__()
        self.watch = watch

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing here is compiled, and the guard costs time

    @classmethod
    def install(cls, watch):
        backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
        torch._C._set_only_lift_cpu_tensors(True)  # `torch.tensor(..., device=)` then copies
        torch.autograd.set_multithreading_enabled(False)
        torch.Generator = Generator
        cls.installed = cls(watch).__enter__()
        return torch.device(NAME, 0)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, tensors = kwargs or {}, []
        mapped(tensors.append, (args, kwargs))
        on_cpu = [t for t in tensors if not isinstance(t, Resident)]
        reads = len(on_cpu) < len(tensors)
        target = next((a for a in args if isinstance(a, torch.device)), kwargs.get("device"))
        writes = reads if target is None else target.type == NAME
        generator = kwargs.get("generator")
        if generator is not None and (generator._cdata in Generator.residents) != writes:
            raise PlacementError(f"{op} got a generator of another device")
        if not reads and not writes:
            return op(*args, **kwargs)
        if op.has_kernel_for_dispatch_key(COMPOSITE):  # the rules are those of its parts
            with SecondDevice(self.watch):
                return op._op_dk(COMPOSITE, *args, **kwargs)
        if reads and on_cpu and (found := strays(op, args, on_cpu)):
            raise PlacementError(f"{op} got a CPU tensor of shape {tuple(found[0].shape)}")
        return self.compute(op, args, kwargs, tensors, writes)

    def compute(self, op, args, kwargs, tensors, writes):
        def held(tensor):
            return tensor.held if isinstance(tensor, Resident) else tensor

        options = mapped(held, kwargs) | ({"device": "cpu"} if kwargs.get("device") else {})
        values = mapped(held, args)
        self.watch(op, values, options)
        result = op(*values, **options)
        changed = {id(held(t)): t for t in tensors} if op._schema.is_mutable else {}
        for tensor in changed.values():
            if (tensor.shape, tensor.stride()) != (held(tensor).shape, held(tensor).stride()):
                reshape_in_place(op, args, kwargs)

        def placed(tensor):
            if id(tensor) in changed or not writes:
                return changed.get(id(tensor), tensor)
            if not op.is_view:
                return Resident(tensor)
            with torch.inference_mode(args[0].is_inference()):  # a view is of its base's kind
                return Resident(tensor)

        return mapped(placed, result)


def reshape_in_place(op, args, kwargs):
    """Repeat an operation such as `squeeze_` on the wrapper, which has a shape and no values."""
    with no_dispatch(), torch._C._PreserveDispatchKeyGuard():
        torch._C._set_meta_in_tls_dispatch_include(True)
        op(*args, **kwargs)
