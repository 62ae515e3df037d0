"""Nonlinear least squares: the trust region with Gauss-Newton curvature."""
