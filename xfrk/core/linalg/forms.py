"""a'P⁻¹a for many sparse rows a of any length, from one factor and one selected inverse.

The inverse of [[P, εA'], [εA, I]] has the block -εAP⁻¹ + O(ε³), and the selected inverse gives it
just where A is not zero. With a tiny ε nothing cancels, so the result is exact to rounding.
"""

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Floats
from xfrk.core.linalg.analysis import analyse
from xfrk.core.linalg.cholesky import Cholesky
from xfrk.core.linalg.pattern import Pattern


def inverse_forms(
    pattern: Pattern, values: Floats, points: Floats, radii: Floats, rows: sparse.csr_array
) -> Floats:
    """Return a'P⁻¹a for each row. `points` and `radii` place P's unknowns, as for `analyse`."""
    rows, count = rows.sorted_indices(), rows.shape[0]
    shares = sparse.diags_array(1 / (abs(rows).sum(axis=1) + 1e-300)) @ abs(rows)
    nearest = sparse.csr_array(shares @ sparse.diags_array(radii**-4.0))  # The finest level's.
    nearest = sparse.diags_array(1 / (nearest.sum(axis=1) + 1e-300)) @ nearest
    centres = nearest @ points
    spreads = np.sqrt(np.maximum((nearest @ points**2 - centres**2).sum(axis=1), 0))
    small = 1e-30 * np.sqrt(values[pattern.diagonal].min()) / (abs(rows.data).max(initial=0) or 1)
    border = sparse.hstack([small * rows, sparse.eye_array(count)], format="csr")
    whole = Pattern(
        np.concatenate([pattern.indptr, pattern.stored + border.indptr[1:].astype(np.int64)]),
        np.concatenate([pattern.indices, border.indices.astype(np.uint32)]),
    )
    analysis = analyse(
        whole, np.vstack([points, centres]), np.append(radii, radii.min() + 2 * spreads)
    )
    inverse = Cholesky(analysis, np.append(values, border.data)).selected_inverse()
    products = inverse[pattern.stored :] / small * (border.data / small)
    products[border.indptr[1:] - 1] = 0
    return -np.add.reduceat(products, border.indptr[:-1])
