"""The variable-metric proximal bundle method of Lemaréchal and Sagastizábal."""

from torchprox.bundle.envelope import Envelope, moreau_envelope
from torchprox.bundle.interface import ProximalBundle, minimize_bundle

__all__ = ["Envelope", "ProximalBundle", "minimize_bundle", "moreau_envelope"]
