"""A PyTorch module and loss as a finite sum's function. This is the only module that imports PyTorch."""

import copy
import inspect
import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from distcat.errors import ClusterError, InputError
from distcat.problems.finite_sum.autodiff import Autodiff, check_losses, check_total
from distcat.problems.finite_sum.layout import SparseGradient

_OF_CLASSES = nn.CrossEntropyLoss, nn.NLLLoss, nn.MultiMarginLoss
_OF_CLASSES_FUNCTIONS = functional.cross_entropy, functional.nll_loss, functional.multi_margin_loss


class TorchModule(Autodiff):
    """Each thread has a replica of the module, whose parameters are made views of the arrays in a call."""

    def __init__(self, module: nn.Module, loss: Callable[..., Any]) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"from_torch takes a torch.nn.Module, not {module!r:.60}.")
        if not callable(loss) or isinstance(loss, type):
            raise InputError(
                f"loss must be a function or object such as torch.nn.MSELoss(), not {loss!r:.60}."
            )
        trained = _trained(module).values()
        if any(map(nn.parameter.is_lazy, trained)):
            raise InputError("The module is lazy, and has no shapes yet. Call it once on some rows.")
        dtypes = {parameter.dtype for parameter in trained}
        if dtypes not in ({torch.float32}, {torch.float64}):
            found = " and ".join(sorted(map(str, dtypes))) or "no parameters that require a gradient"
            raise InputError(f"The module has {found}. Give it trainable ones, all float32 or all float64.")
        self.dtype = np.float32 if torch.float32 in dtypes else np.float64
        self.__name__, self._original = type(module).__name__, module
        self._model = _RowLosses(copy.deepcopy(module), loss).cpu().eval()
        self._model.zero_grad()
        self._replicas = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_original": None, "_replicas": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _replicas=threading.local())

    def __call__(self, parameters: Any, X: Any, y: Any, weight: Any, xp: Any) -> tuple[Any, Any]:
        if xp is not np and not torch.cuda.is_available():
            raise ClusterError("This PyTorch sees no GPU. Install a CUDA build of it, or use device='cpu'.")
        weight = _tensor(weight)
        model, leaves = self._replica(weight.device)
        for name, leaf in leaves.items():
            leaf.data = _tensor(parameters[name])
        with torch.enable_grad():
            losses = model(_rows(X), None if y is None else _tensor(y))
            value = weight.double() @ losses.double()  # a float32 sum would be most of the value's noise
        if not value.requires_grad:
            raise InputError("The loss does not depend on the module's parameters. Do not detach its output.")
        slopes = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)
        return _array(value, xp), {name: _gradient(g, xp) for name, g in zip(leaves, slopes, strict=True)}

    def named(self, model: Any) -> Any:
        if not isinstance(model, nn.Module):
            return model
        return {name: leaf.detach().cpu().numpy().copy() for name, leaf in _trained(model).items()}

    def restore(self, parameters: Any) -> nn.Module:
        if self._original is None:  # this came from a pickle
            self._original = copy.deepcopy(self._model.module)
        with torch.no_grad():
            for name, values in parameters.items():
                self._original.get_parameter(name).copy_(torch.from_numpy(values))
        return self._original

    def _replica(self, device: torch.device) -> tuple[nn.Module, dict[str, nn.Parameter]]:
        held = vars(self._replicas)
        if device not in held:
            model = copy.deepcopy(self._model).to(device)
            held[device] = model, _trained(model.module)
        return held[device]


class _RowLosses(nn.Module):
    """The loss of each row, whatever reduction the user's has."""

    def __init__(self, module: nn.Module, loss: Any) -> None:
        super().__init__()
        self.module, plain = module, loss.func if isinstance(loss, partial) else loss
        self.wants_classes = isinstance(plain, _OF_CLASSES) or plain in _OF_CLASSES_FUNCTIONS
        self.loss, reduction = copy.deepcopy(loss) if isinstance(loss, nn.Module) else loss, "none"
        if isinstance(loss, nn.Module) and hasattr(loss, "reduction"):
            reduction, self.loss.reduction = str(loss.reduction), "none"
        elif (argument := _arguments(loss).get("reduction")) is not None:
            reduction, self.loss = argument.default, partial(loss, reduction="none")
        self.averages = reduction == "mean"  # over a row's outputs, as it would have over the batch's

    def forward(self, X: torch.Tensor, y: torch.Tensor | None) -> torch.Tensor:
        output = self.module(X)
        if y is None:
            y = X.to_dense()
        elif self.wants_classes and y.shape != output.shape:
            y = _classes(y, output.shape[1])
        elif isinstance(output, torch.Tensor) and y.numel() == output.numel():
            y = y.reshape(output.shape)  # a column and a vector would broadcast to a square
        if (losses := self.loss(output, y)).ndim == 0:  # it reduces the batch regardless
            batch, losses = losses, torch.vmap(self._of_one_row)(output, y)
            whole, total, size = torch.stack([batch, losses.sum(), losses.abs().sum()]).tolist()
            check_total(whole, total, size, len(losses))
        check_losses(losses.shape, len(X), output.shape if isinstance(output, torch.Tensor) else ())
        return (
            losses
            if losses.ndim == 1
            else losses.flatten(1).mean(1)
            if self.averages
            else losses.flatten(1).sum(1)
        )

    def _of_one_row(self, output: Any, y: torch.Tensor) -> torch.Tensor:
        return self.loss(
            output[None] if isinstance(output, torch.Tensor) else [o[None] for o in output], y[None]
        )


def _classes(y: torch.Tensor, count: int) -> torch.Tensor:
    classes = y.long()
    if ((classes != y) | (classes < 0) | (classes >= count)).any():
        raise InputError(
            f"This loss takes classes, and the module has {count}. Number y from 0 to {count - 1}."
        )
    return classes


def _arguments(function: Callable[..., Any]) -> Any:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # it is compiled
        return {}


def _trained(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: leaf for name, leaf in module.named_parameters() if leaf.requires_grad}


def _tensor(array: Any) -> torch.Tensor:
    """A view, on the array's own device. PyTorch has no read-only tensors, so those are copied."""
    if not isinstance(array, np.ndarray):
        return torch.from_dlpack(array)
    return torch.from_numpy(array if array.flags.writeable else array.copy())


def _rows(X: Any) -> torch.Tensor:
    if not hasattr(X, "indptr"):
        return _tensor(X) if isinstance(X, np.ndarray) else _tensor(X).clone()  # a layer may work in place
    arrays = _tensor(X.indptr).long(), _tensor(X.indices).long(), _tensor(X.data)
    with warnings.catch_warnings(action="ignore"):  # that CSR is in beta
        return torch.sparse_csr_tensor(*arrays, X.shape, check_invariants=False)


def _array(tensor: torch.Tensor, xp: Any) -> Any:
    return tensor.detach().numpy() if xp is np else xp.from_dlpack(tensor.detach())


def _gradient(slope: torch.Tensor, xp: Any) -> Any:
    if slope.is_sparse and slope.sparse_dim() == 1:  # of an embedding with sparse=True
        return SparseGradient(_array(slope._indices()[0], xp), _array(slope._values(), xp))
    return _array(slope.to_dense(), xp)
