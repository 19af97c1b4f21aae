"""Orthonormal frames, penalties and the tangent-space proximal step."""
