"""The default method: Bayesian model selection under the learnt error model. See docs/methods/bayes.md."""

from leakkit.localisation.bayes.inference import rank

__all__ = ["rank"]
