"""The exercise boundary's integral equation, solved by collocation; see docs/methods.md."""

from cevjax.methods.cev.boundary_integral.method import BoundaryIntegral

__all__ = ["BoundaryIntegral"]
