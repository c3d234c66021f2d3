"""What is planned for a dataset."""

from hydiprep.planning import plan_dataset
from hydiprep.settings import Settings


def volumes(bids, **settings):
    return {
        plan.prefix: len(plan.scan.gradients)
        for plan in plan_dataset(bids, Settings(**settings)).plans
    }
