"""Classical data as matrix product states: batches of vectors, and images.

Gradients reach torch input. Compress fixed data once, and hand the states to `MPSLayer` or
`MPSStatePrep` in every epoch.

>>> import numpy as np
>>> import pl_mpsprep as mp
>>> ramp = np.add.outer(np.arange(8.0), np.arange(8.0))
>>> (state,) = mp.data.from_images([ramp], max_bond=2)
>>> state.num_wires, state.truncation_error < 1e-12
(6, True)
"""

from pl_mpsprep.data._images import flatten_image, unflatten_image
from pl_mpsprep.data._states import from_image, from_images, from_vectors

__all__ = ["flatten_image", "from_image", "from_images", "from_vectors", "unflatten_image"]
