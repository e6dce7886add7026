"""The front-fixing compact schemes of Nwankwo, Dai and Ware; see docs/paper.md."""

from cevjax.methods.cev.paper.schemes import DCSL, DCU
from cevjax.methods.cev.paper.trace import Trace

__all__ = ["DCSL", "DCU", "Trace"]
