"""Muon (Jordan and others) as a peer.

torch.optim.Muon takes only 2-D tensors, and its bfloat16 is slow on most CPUs.
"""

import torch


class Muon(torch.optim.AdamW):
    """Orthogonalised momentum, at AdamW's update size, on hidden matrices; AdamW on the rest."""

    def __init__(self, model, lr):
        named = [(name, p) for name, p in model.named_parameters() if p.requires_grad]
        matrices = [p for n, p in named if p.ndim > 1 and "embed" not in n and "position" not in n]
        self.momenta = {p: torch.zeros_like(p) for p in matrices[:-1]}  # the last is the head
        others = [p for _, p in named if p not in self.momenta]
        super().__init__(others, lr, (0.9, 0.99), weight_decay=0.0, fused=True)

    def zero_grad(self):
        super().zero_grad()
        for p in self.momenta:
            p.grad = None

    @torch.no_grad()
    def step(self):
        for p, momentum in self.momenta.items():
            update = p.grad.lerp(momentum.lerp_(p.grad, 0.05), 0.95).flatten(1)
            tall = update.shape[0] > update.shape[1]
            x = update.T if tall else update
            x = x / (x.norm() + 1e-7)
            for _ in range(5):
                gram = x @ x.T
                x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
            size = self.param_groups[0]["lr"] * 0.2 * max(update.shape) ** 0.5
            p.add_((x.T if tall else x).reshape(p.shape), alpha=-size)
        super().step()
