"""The default detector, whose estimator `monitor` and `zones` use too. See docs/methods/detection.md.

These words have one meaning throughout the package. Some of them are also keys of the stored state.

gauge: a reading that the model must predict, as opposed to one that is imposed on it.

channel: what is left at a gauge once an hour's demands are fitted, or the fitted total of a zone.

series: the channels, mixed and scaled so that their errors are independent.

cause: one thing that can change, such as a leak in a given pipe. A site is a cause that stands for similar ones.

signature: what a unit of a cause does to the channels, with a term for each modulation (feature of the hour).

misfit: the share by which a signature is wrong.

loss: a leak that has been confirmed with an alarm.

review: the periodic step in which the variances are learnt and the known changes are fitted again.
"""

from leakkit.detection.sequential.detector import find

__all__ = ["find"]
