"""The optimisation problem, stated once. `nlp.py` lists its parts; `host.py` is its twin for the searches."""

from gasjax._optimize.model.host import Model, Outcome, Proposal, model_of

__all__ = ["Model", "Outcome", "Proposal", "model_of"]
