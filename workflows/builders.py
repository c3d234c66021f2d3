"""The work of the stages that are more than one fixed interface."""

from nipype import Node, Workflow

from hydiprep.planning import Plan
from hydiprep.stages.spec import Task
from hydiprep.workflows.models import model_node
from hydiprep.workflows.raw_inputs import planned_preprocessing
from hydiprep.workflows.segmentation import init_segmentation_wf


def preprocessing(plan: Plan, task: Task) -> Workflow:
    return planned_preprocessing(plan)


def model(plan: Plan, task: Task) -> Node:
    return model_node(task.name, plan.settings, **task.inputs)


def segmentation(plan: Plan, task: Task) -> Workflow:
    return init_segmentation_wf(settings=plan.settings, name=task.name, **task.inputs)
