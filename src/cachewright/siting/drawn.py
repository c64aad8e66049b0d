"""Al-Naday et al.'s references, which draw the sites at random: Algorithms 2 and 3."""

import numpy as np

from cachewright.model.arrays import Floats
from cachewright.siting.question import Answer, Question
from cachewright.siting.swing import total_distances


def pop(question: Question) -> Answer:
    """In proportion to demand, which stands in for the paper's population."""
    return _draw(question, question.weight)


def cls(question: Question) -> Answer:
    """In proportion to closeness centrality."""
    return _draw(question, 1 / np.maximum(total_distances(question), 1e-100))


def _draw(question: Question, chance: Floats) -> Answer:
    # A race of exponential clocks is a draw without replacement. Nodes with no chance come last.
    clock = np.random.default_rng(question.seed).exponential(size=len(chance))
    return Answer(question.completed(np.argsort(clock / np.maximum(chance / chance.sum(), 1e-200))))
