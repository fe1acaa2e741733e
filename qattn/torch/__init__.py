"""qattn in PyTorch: a drop-in for its attention function, whole models on circuits, and a layer to train."""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "qattn.torch needs PyTorch, which is not installed; run: pip install torch",
        name="torch",
    ) from None

from qattn.torch.functional import cosine_softmax, scaled_dot_product_attention
from qattn.torch.models import Usage, on_circuits
from qattn.torch.module import QuantumAttention
from qattn.torch.state_module import QuantumStateAttention

__all__ = [
    "QuantumAttention",
    "QuantumStateAttention",
    "Usage",
    "cosine_softmax",
    "on_circuits",
    "scaled_dot_product_attention",
]
