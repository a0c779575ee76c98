"""PyTorch's side of each workload. It imports no JAX, so that its memory can be measured alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils._pytree import tree_map

from experiments.bench import torch_fpa


def _in_float32(forward: Callable) -> Callable:
    """Losses are taken in float32."""
    return lambda *dates: tree_map(torch.Tensor.float, forward(*dates))


def runner(
    network: Any, pixels: dict[str, Any], trains: bool, device: str, tuned: bool = False, mixed: bool = False
) -> Callable[[], object]:
    """Eager, as the authors run it, or tuned: channels-last, compiled, and frozen where it only predicts.

    `mixed` is PyTorch's usual mixed precision.
    """
    layout = torch.channels_last if tuned else torch.contiguous_format
    network, batch = network.to(device, memory_format=layout), torch_fpa.to_torch(pixels)
    label = batch.pop("label").to(device)
    batch = {name: [date.to(device, memory_format=layout) for date in view] for name, view in batch.items()}
    if mixed:
        # A GPU without bfloat16 gets float16. We time it without the gradient scaler that it would also need.
        has_bfloat16 = device == "cpu" or torch.cuda.is_bf16_supported(including_emulation=False)
        network.forward = torch.autocast(device, torch.bfloat16 if has_bfloat16 else torch.float16)(
            _in_float32(network.forward)
        )
    if tuned:
        network.compile(dynamic=False, options={"freezing": not trains})

    if not trains:
        network.eval()

        def predict() -> torch.Tensor:
            output = network(*batch["labeled"])
            return (output[0] if isinstance(output, tuple) else output).softmax(1)[:, 1].cpu()

        return torch.no_grad()(predict)
    if "weak" in batch:
        sgd = torch_fpa.sgd(network, rate=0.01)
        return lambda: torch_fpa.train_step(network, sgd, batch | {"label": label}).tolist()
    adam = torch.optim.AdamW(network.parameters(), fused=tuned or None)

    def step() -> float:
        loss = network.loss(network(*batch["labeled"]), label)
        adam.zero_grad()
        loss.backward()
        adam.step()
        return loss.item()

    return step
