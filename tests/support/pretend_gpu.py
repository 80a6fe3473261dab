"""A stand-in for CUDA: it computes on the CPU, but enforces CUDA's rules on mixing devices."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

GPU = torch.device("cuda", 0)


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "pretends", False)


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _is_gpu(value):
    return isinstance(value, torch.device) and value.type == "cuda"


class PretendGpu(TorchFunctionMode):
    """It counts operations, and copies from the host. The cards in `dropped` have no kernels."""

    operations = copies = 0
    dropped = ()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        inputs = _tensors([args, kwargs])
        from_gpu = any(map(on_gpu, inputs))
        to_gpu = any(map(_is_gpu, tree_leaves([args, kwargs])))
        if any(_is_gpu(v) and v.index in self.dropped for v in tree_leaves([args, kwargs])):
            raise RuntimeError("CUDA error: no kernel image is available for execution\nAdvice.")
        self.copies += to_gpu and not from_gpu and name in ("to", "tensor", "as_tensor")
        self.copies += from_gpu and name == "new_tensor"
        if function == torch.Tensor.device.__get__ and from_gpu:
            return GPU
        if name == "cpu" and from_gpu:
            return args[0].clone()
        if from_gpu and name != "to":
            self.operations += 1
            if name == "numpy" or any(tensor.dim() and not on_gpu(tensor) for tensor in inputs):
                raise RuntimeError(f"{name} mixes tensors on the GPU and the CPU")
        if to_gpu and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} uses a CPU generator on the GPU")
        args, kwargs = tree_map(lambda v: torch.device("cpu") if _is_gpu(v) else v, (args, kwargs))
        result = function(*args, **kwargs)
        if name == "to" and to_gpu and not from_gpu:
            result = result.clone()
        if from_gpu or to_gpu:
            for tensor in _tensors(result):
                tensor.untyped_storage().pretends = True
        return result
