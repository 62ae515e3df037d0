"""Damped Newton steps on a batch of small, dense problems."""
