"""Katsalis et al., Figs. 2 to 4."""

import numpy as np

from cachewright.api.arrays import build_problem
from cachewright.evaluation.cost import cost_of
from cachewright.model import units
from cachewright.model.arrays import Floats
from cachewright.placement.method import Options
from cachewright.placement.registry import solve
from cachewright.report.charts import Axis
from cachewright.studies.setting import zipf
from cachewright.studies.study import Claim, Findings, Plot, Run, Study, at_most, gain_of

ITEMS, NETWORKS, CAPACITY = 1000, 45, 0.2
EXPONENTS = np.array([-1, -0.8, -0.6, -0.3, 0, 0.3, 0.6, 0.8, 1])


def run(given: Run) -> Findings:
    rng, found = np.random.default_rng(given.seed), Findings()

    def compare(figure: str, x: float, price: Floats, share: float, change: float = 0.0) -> dict[str, float]:
        exponents, slots = np.resize(EXPONENTS, len(price)) * (1 - change), round(share * ITEMS)
        requests = [50 * zipf(ITEMS, abs(z))[:: -1 if z < 0 else 1] for z in exponents]
        previous = [rng.permutation(ITEMS) < slots for _ in range(2)]
        problem = build_problem(
            cost=np.outer(price, [1, 2]), origin_cost=3 * price, requests=requests, capacity=slots, previous=previous
        )
        plans = {name: solve(problem, name, Options()) for name in ("greedy", "holistic", "certified")}
        cost = {name: cost_of(problem, solution.placement) for name, solution in plans.items()}
        greedy, holistic = plans["greedy"].stats, plans["holistic"].stats
        # The paper's greedy starts empty, and so fetches every copy.
        fewer = {key: 1 - holistic[key] / greedy["iterations"] for key in ("iterations", "fetches")}
        for name, value in cost.items():
            found.plot(f"cost by {figure}", name, x, value)
        for key, value in fewer.items():
            found.plot(f"work by {figure}", key, x, value)
        return fewer | {name: value / cost["greedy"] - 1 for name, value in cost.items()}

    found.describe(2, 0, NETWORKS, ITEMS)
    by_networks = [compare("networks", count, rng.uniform(0.1, 5, count), CAPACITY) for count in (9, 27, NETWORKS, 90)]
    price = rng.uniform(0.1, 5, NETWORKS)
    by_capacity = [compare("capacity", share, price, share) for share in (0.05, 0.1, CAPACITY, 0.35, 0.5)]
    by_change = [compare("change", change, price, CAPACITY, change) for change in (0.1, 0.5, 1, 1.5, 2)]
    everything = by_networks + by_capacity + by_change
    found.claims = {
        key: float(np.mean([each[key] for each in by_networks])) for key in ("holistic", "iterations", "fetches")
    }
    found.claims["worst"] = max(each["holistic"] for each in everything)
    found.ours = {
        "holistic": float(np.mean([each["certified"] for each in by_networks])),
        "worst": max(each["certified"] for each in everything),
    }
    return found


def _fine(share: float) -> str:
    return units.percent(share, 2)


_ACROSS = {
    "networks": (2, Axis("Virtual networks")),
    "capacity": (3, Axis("Each domain's share of the catalogue", units.percent)),
    "change": (4, Axis("Change in the exponents", units.percent)),
}
_START = (
    "What holistic spares is what its random start happens to hold already, which follows the capacity; see Fig. 3."
)

STUDY = Study(
    "Katsalis, Sourlas, Korakis and Tassiulas, A Cloud-based Content Replication Framework Over Multi-Domain "
    "Environments",
    "certified",
    [
        "The text gives no defaults, so there are 45 virtual networks, in equal neighbourhoods, and each domain "
        "holds 20%.",
        "An iteration of holistic is one item taken in. It starts from a random placement.",
    ],
    "fewer seeds",
    {
        "holistic": Claim("Cost of holistic above greedy's", "under 1.5%", at_most(0.015), _fine),
        "worst": Claim(
            "The same, at its worst over all three experiments",
            "almost identical",
            at_most(0.015),
            _fine,
            "No single domain can improve alone, though the two together could.",
        ),
        "iterations": Claim(
            "Fewer iterations than greedy", "32%", gain_of(0.32), cause=_START + " And some items are taken in twice."
        ),
        "fetches": Claim("Fewer fetches than greedy", "35%", gain_of(0.35), cause=_START),
    },
    {
        f"{kind} by {across}": Plot(f"Fig. {number}: {title}", x, y)
        for across, (number, x) in _ACROSS.items()
        for kind, title, y in (
            ("cost", "total cost", Axis("Cost")),
            ("work", "what holistic spares", Axis("Fewer than greedy", units.percent)),
        )
    },
    run,
    (3, 50),
)
