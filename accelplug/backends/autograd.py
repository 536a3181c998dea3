"""What PyTorch's autograd says of a user's arrays. Nothing here imports it."""

import sys
from typing import Any


def is_frozen(array: Any) -> bool:
    """Whether it is a module's parameter that is not to be trained."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.nn.Parameter) and not array.requires_grad


def is_recording() -> bool:
    """Whether what is computed now can be differentiated later."""
    torch = sys.modules.get("torch")
    return torch is not None and bool(torch.is_grad_enabled())


def is_tracked(array: Any, besides: Any = None) -> bool:
    """Whether it is, or was computed from, a tensor that requires grad other than `besides`."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(array, torch.Tensor) or not array.requires_grad:
        return False
    if array.grad_fn is None:
        return array is not besides
    waiting, seen = [array.grad_fn], {None, array.grad_fn}
    while waiting:
        node = waiting.pop()
        if getattr(node, "variable", besides) is not besides:  # Only a leaf's node has one.
            return True
        earlier = {source for source, _ in node.next_functions} - seen
        seen |= earlier
        waiting += earlier
    return False
