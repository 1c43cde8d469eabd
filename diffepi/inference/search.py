"""The mode of any posterior: jointly or in chunks of regions, and with an implicit solver where one is needed."""

import math
import os
from functools import partial

import numpy as np

from diffepi.inference.checkpoints import remembered
from diffepi.inference.joint import JointOptimum, find_joint_mode
from diffepi.inference.multistart import Search, find_modes
from diffepi.inference.posterior import Pooling, Posterior
from diffepi.inference.refinement import Optimum
from diffepi.models.integration import may_turn_implicit
from diffepi.parameters.parts import put, take
from diffepi.progress import Progress

_LANES_A_CHUNK = 2048


def find_optimum(
    search: Search, posterior: Posterior, checkpoint: str | os.PathLike[str] | None, progress: Progress
) -> JointOptimum:
    """Regions that the explicit solver fails are searched again, apart from the others unless the fit is joint."""
    found = _search(search, posterior, checkpoint, progress)
    if not may_turn_implicit(posterior.model, posterior.engine.integrator):
        return found
    # A search that cannot reach the priors' centre may stop at the edge of the solver's stability, and look confirmed.
    at_centre = posterior.evaluate(posterior.prior.start[:, None]).log_likelihood[:, 0]
    failed = ~(found.optimum.confirmed & np.isfinite(found.optimum.loss + at_centre))
    if not failed.any():
        return found
    rows = np.flatnonzero(failed | posterior.layout.is_joint)
    again = _search(search, posterior.take(rows).replace(stiff=np.ones(len(rows), bool)), checkpoint, progress)
    solved = again.optimum.confirmed & np.isfinite(again.optimum.loss)
    if posterior.layout.is_joint:
        return again if solved.sum() > np.sum(~failed) else found
    return found._replace(optimum=put(found.optimum, rows[solved], take(again.optimum, solved)))


def _search(
    search: Search, posterior: Posterior, checkpoint: str | os.PathLike[str] | None, progress: Progress
) -> JointOptimum:
    if posterior.layout.is_joint:
        return find_joint_mode(search, posterior, partial(progress, "fitting"))
    regions_a_chunk = max(_LANES_A_CHUNK // search.starts, 1)
    chunks = np.array_split(np.arange(len(posterior)), math.ceil(len(posterior) / regions_a_chunk))
    optimum = Optimum.failed(posterior)
    for number, index in enumerate(chunks):

        def report(share: float, number: int = number) -> None:
            progress("fitting", (number + share) / len(chunks))

        report(0.0)
        chunk = posterior.take(index)
        compute = partial(find_modes, search, chunk, report)
        optimum = put(
            optimum, index, compute() if checkpoint is None else remembered(checkpoint, search, chunk, compute)
        )
    return JointOptimum(optimum, Pooling.unknown(posterior.layout), [], posterior.model)
