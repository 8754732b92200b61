"""An experiment held in memory, as the library takes one."""

import numpy as np

from propensity.model.context import Context
from propensity.model.spec import Spec
from propensity.model.stored import StoredContext


class Experiment:
    """Every version names the spec `s`, and the context `c`."""

    name = "home"

    def __init__(self, contexts, logged_under=None, **spec):
        self.spec = Spec(**spec)
        self._past = logged_under and Spec(**logged_under)
        self._contexts = {
            id_: Context(sorted(estimates), np.array([estimates[a] for a in sorted(estimates)]))
            for id_, estimates in contexts.items()
        }

    def past_spec(self, digest):
        return self._past if digest == "s" else None

    def contexts(self, ids):
        return (
            StoredContext(id_, "c", self._contexts[id_]) for id_ in ids if id_ in self._contexts
        )

    def shares(self):
        return {id_: (1.0, len(context.actions)) for id_, context in self._contexts.items()}
