"""From a log's totals to the answer."""

from propensity.evaluation.result.question import Question
from propensity.evaluation.result.summary import MISSING, summarise

__all__ = ["MISSING", "Question", "summarise"]
