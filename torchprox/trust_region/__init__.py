"""Trust-region Newton."""

from torchprox.trust_region.interface import TrustRegion, minimize_trust_region

__all__ = ["TrustRegion", "minimize_trust_region"]
