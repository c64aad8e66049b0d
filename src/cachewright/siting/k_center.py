"""The least maximum distance: a binary search for the smallest radius at which the sites can cover every client.

Each radius is a set-cover program in HiGHS. Exponential at worst. Within the radius, exchanges lower the mean.
"""

import numpy as np
from scipy.sparse import csr_array

from cachewright.siting.exchange import exchange
from cachewright.siting.program import choose
from cachewright.siting.question import Answer, Question


def k_center(question: Question) -> Answer:
    best, stopped = exchange(question, question.today), None
    radii = np.unique(question.distance[:, question.allowed])
    low = int(np.searchsorted(radii, question.distances(np.flatnonzero(question.allowed)).max()))
    while not stopped and (reached := question.distances(best).max()) > radii[low] * (1 + (question.gap or 0)):
        middle = (low + int(np.searchsorted(radii, reached)) - 1) // 2
        covers = csr_array((question.distance <= radii[middle]) * 1.0)
        sites, _, stopped = choose(question, covers, np.ones(len(question.clients)), np.zeros(len(question.allowed)))
        if sites is not None:
            best = sites
        elif not stopped:
            low = middle + 1
    radius = question.distances(best).max()
    if len(question.today) == question.count and question.distances(question.completed(question.today)).max() <= radius:
        best = question.today
    return Answer(exchange(question, best, radius), float(radii[low]), stopped)
