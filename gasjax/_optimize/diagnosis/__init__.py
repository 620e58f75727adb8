"""Why there is no plan: the bottleneck, the limits in conflict, a relaxation, and the load that fits."""

from gasjax._optimize.diagnosis.findings import Diagnosis
from gasjax._optimize.diagnosis.inquiry import Inquiry

__all__ = ["Diagnosis", "Inquiry"]
