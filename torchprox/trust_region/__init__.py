"""Trust-region methods: Newton, Levenberg-Marquardt, and proximal quasi-Newton."""

from torchprox.trust_region.fitting.interface import LevenbergMarquardt, least_squares
from torchprox.trust_region.interface import TrustRegion, smooth_method

__all__ = ["LevenbergMarquardt", "TrustRegion", "least_squares", "smooth_method"]
