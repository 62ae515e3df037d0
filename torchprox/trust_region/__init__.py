"""Trust-region Newton."""

from torchprox.trust_region.fitting.interface import LevenbergMarquardt, least_squares
from torchprox.trust_region.interface import TrustRegion, minimize_trust_region

__all__ = ["LevenbergMarquardt", "TrustRegion", "least_squares", "minimize_trust_region"]
