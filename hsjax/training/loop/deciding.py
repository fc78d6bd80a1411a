"""Fitting what turns a trained model's outputs into answers: each task's decision rule and calibration."""

from collections.abc import Mapping

from hsjax.training import calibration
from hsjax.training.calibration import Answers, Calibrations
from hsjax.training.loop.scoring import SubjectOutputs
from hsjax.training.objectives import Fitted


def fit_rules(preferred: SubjectOutputs, seen: SubjectOutputs) -> dict[str, Fitted]:
    """Fits each rule to the preferred subjects. Where they lack a task, or have one class of it, all `seen` count."""
    rules = preferred.fit_rules()
    lacking = [t.name for t in seen.tasks if t.name not in rules or (rules[t.name] and preferred.has_one_class(t))]
    return rules | ({name: rule for name, rule in seen.fit_rules().items() if name in lacking} if lacking else {})


def fit_calibrations(
    rules: Mapping[str, Fitted], held_out: SubjectOutputs, trained: SubjectOutputs | None, sensitivity: float
) -> Calibrations:
    """Calibrates each task that has a rule, and sets its threshold if a sensitivity is asked for.

    Args:
        rules: What the decision rules have fitted.
        held_out: Outputs for subjects that were held out from the model's training, and that it will not score.
        trained: Those for the rest of its subjects, if there are any.
        sensitivity: The share of the positive class to find, or 0.
    """
    ours, others, fitted = held_out.answers(rules), trained.answers(rules) if trained else {}, {}
    for task, answers in (others | ours).items():
        unseen, seen = ours.get(task, Answers(*(column[:0] for column in answers))), others.get(task)
        if task.is_numeric:
            found = calibration.fit_values(unseen.join(seen))
        elif held_out.calibrates_itself(task):
            found = calibration.unchanged(task)
        else:
            found = calibration.fit_classes(unseen, seen)
        fitted[task.name] = (
            found.with_sensitivity(task, unseen, sensitivity) if sensitivity and task.positive else found
        )
    return fitted
