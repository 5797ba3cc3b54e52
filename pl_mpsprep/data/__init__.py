"""Classical data as states and as circuits.

`shared_plan` and `encode` turn a data set into one shallow circuit and a row of angles for each
sample. The `from_` functions give matrix product states, and gradients reach their torch input.
`kernel` gives the fidelities of all pairs of samples.
"""

# _circuits.py        a data set as one layout and rows of angles
# _images.py          images as vectors, and back
# _states.py          vectors and images as states
# _kernel.py          the fidelities of all pairs of samples, by way of:
# _blocks.py          a matrix and its gradient, one block at a time
# _functions.py       functions and distributions as states, by way of:
# _grid.py            the bins of a domain, and a checked function on them
# _distributions.py   each kind of SciPy's distributions, as such a function
# _laws.py            a distribution of one variable, and its two routes to a mass
# _masses.py          the masses of intervals, by the route that is accurate there
# _interpolation.py   the rounds of cross interpolation, for a large grid
# _misses.py          the estimate of an interpolation's error

from pl_mpsprep.data._circuits import decode, encode, shared_plan
from pl_mpsprep.data._functions import from_distribution, from_function
from pl_mpsprep.data._images import flatten_image, unflatten_image
from pl_mpsprep.data._kernel import kernel
from pl_mpsprep.data._states import from_image, from_images, from_vectors

__all__ = [
    "decode",
    "encode",
    "flatten_image",
    "from_distribution",
    "from_function",
    "from_image",
    "from_images",
    "from_vectors",
    "kernel",
    "shared_plan",
    "unflatten_image",
]
