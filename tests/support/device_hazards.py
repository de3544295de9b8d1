"""Operations that run on CUDA, but do not repeat or lose digits there."""

import torch

# Keys are the entries of the two lists in `torch.use_deterministic_algorithms`.
RAISE = {
    "put_": lambda args, kwargs: True,
    "histc": lambda args, kwargs: True,
    "bincount": lambda args, kwargs: len(args) > 1 and args[1] is not None,
    "median": lambda args, kwargs: len(args) > 1,
    "nanmedian": lambda args, kwargs: len(args) > 1,
    "kthvalue": lambda args, kwargs: True,  # on older torch
    "cumsum": lambda args, kwargs: (kwargs.get("dtype") or args[0].dtype).is_floating_point,
    "scatter_reduce": lambda args, kwargs: args[4] == "prod",
    "resize_": lambda args, kwargs: args[0].is_quantized,
}
# The lists' other entries are layers of neural networks, which are known by these words.
LAYERS = ("conv", "pool", "pad1d", "pad2d", "pad3d", "loss", "embedding", "grid_sampl", "upsample")
SUMS = {"index_add", "scatter_add", "scatter_reduce", "index_reduce"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addbmm"}


def races(name, args):
    """Whether different values are written to one place. On CUDA any of them may stay."""
    if name == "index_put" and not any(args[3:4]):
        target, indices, values = args[:3]
        kept = torch.ops.aten.index(torch.ops.aten.index_put(target, indices, values), indices)
    elif name == "scatter" and isinstance(args[3], torch.Tensor):
        target, dim, index, source = args[:4]
        values = source[tuple(map(slice, index.shape))]
        kept = target.scatter(dim, index, source).gather(dim, index)
    elif name == "index_copy":
        target, dim, index, values = args
        kept = target.index_copy(dim, index, values).index_select(dim, index)
    else:
        return False
    return bool(((kept != values) & ~values.isnan()).any())


def hazard(op, args, kwargs):
    """What is wrong with running this operation on CUDA, or None."""
    name = op.overloadpacket.__name__
    plain = name.rstrip("_")
    rule = RAISE.get(plain) or RAISE.get(plain + "_")
    if (rule and rule(args, kwargs)) or any(w in name.replace("convert", "") for w in LAYERS):
        return f"{plain} is not deterministic"
    sums = plain in SUMS and not any(a in ("amax", "amin") for a in args if isinstance(a, str))
    if (sums or (plain == "scatter" and "reduce" in kwargs)) and args[0].is_floating_point():
        return f"{plain} sums by atomics"
    if races(plain, args):
        return f"{plain} writes different values to one place"
    if plain in PRODUCTS and args[0].dtype == torch.float32:
        return f"{plain} may round to TF32"
    return None
