"""Putting components in order."""

import numpy as np

from ..._typing import Array
from ..data._scaling import MEAN


def find_order(components: Array, groups: Array, key: int | None) -> Array:
    """Return the order of (..., 3, K) by row ``key``, then by mean, within each group."""
    if key is None:
        return np.broadcast_to(np.arange(len(groups)), components[..., MEAN, :].shape)
    means = components[..., MEAN, :]
    if not groups.any():
        return np.lexsort([means, components[..., key, :]])
    by_group = np.lexsort([means, components[..., key, :], np.broadcast_to(groups, means.shape)])
    order = np.empty_like(by_group)
    order[..., np.argsort(groups, kind="stable")] = by_group
    return order


def order_components(components: Array, groups: Array, key: int | None) -> Array:
    """Sort the components that the user did not tell apart."""
    return np.take_along_axis(components, find_order(components, groups, key)[..., None, :], -1)
