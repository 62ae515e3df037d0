"""The variable-metric proximal bundle method of Lemaréchal and Sagastizábal."""

from torchprox.bundle.envelope import Envelope, moreau_envelope
from torchprox.bundle.interface import ProximalBundle, bundle_method

__all__ = ["Envelope", "ProximalBundle", "bundle_method", "moreau_envelope"]
