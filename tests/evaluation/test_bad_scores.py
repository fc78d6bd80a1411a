"""Every public scoring function refuses what it cannot score."""

import dataclasses

import numpy as np
import pytest

from hsjax import InputError, evaluation
from hsjax.data import Task
from hsjax.data.records import DIAGNOSIS, MURMUR, OUTCOME

LABELS = np.array([0, 1, 1, 0])
P = np.array([[0.8, 0.2], [0.3, 0.7], [0.6, 0.4], [0.9, 0.1]])
IDS, ROWS = np.array(list("abcd")), np.array([[0, 0.1, 1], [0.1, 0.3, 2], [0.3, 0.4, 3]])
THREE = evaluation.Predictions(MURMUR, IDS, IDS, IDS, IDS, LABELS, LABELS, np.c_[P, np.zeros(4)])


def table(*answers):
    return evaluation.Predictions(OUTCOME, IDS, IDS, IDS, IDS, *answers)


# A function, its good arguments, and how many of the first ones are indices with a length that must match.
CALLS = {
    "score": (lambda *a: evaluation.score(DIAGNOSIS, *a), [LABELS, LABELS, P], 2),
    "per_class_metrics": (evaluation.per_class_metrics, [LABELS, LABELS, P, np.ones(4)], 2),
    "confusion_matrix": (lambda *a: evaluation.confusion_matrix(*a, 2), [LABELS, LABELS], 2),
    "fit_thresholds": (lambda r, s, w: evaluation.fit_thresholds(s, r, w), [LABELS, P[:, 1], np.ones(2)], 1),
    "screening_cost": (evaluation.screening_cost, [LABELS, LABELS], 2),
    "challenge_scores": (lambda *a: evaluation.challenge_scores(THREE, table(*a)), [LABELS, LABELS, P], 2),
    "match_sounds": (evaluation.match_sounds, [ROWS, ROWS], 0),
    "sound_metrics": (evaluation.sound_metrics, [np.ones((2, 3))], 0),
    "score of a regression": (lambda *a: evaluation.score(Task("x"), *a, None), [P[:, 0], P[:, 1]], 0),
    **{
        f"Predictions.{name}": (
            lambda *a, name=name, more=more: getattr(table(*a), name)(*more),
            [LABELS, LABELS, P],
            2,
        )
        for name, more in {
            **dict.fromkeys(["score", "mean_score", "summarize", "summarize_briefly", "resampled_scores"], ()),
            "score_counted": [np.ones((2, 4))],
            "interval": ["auroc", 0.5, np.arange(9) / 9],
            "difference_from": [table(LABELS, LABELS, P), "auroc"],
        }.items()
    },
}


def test_every_public_name_is_tried():
    others = {"bootstrap", "read_predictions"}  # Below, and with the files.
    assert {name.split(".")[0] for name in CALLS} | others >= set(evaluation.__all__)


@pytest.mark.parametrize("name", CALLS)
def test_a_bad_argument_is_refused(name):
    function, good, n_indices = CALLS[name]
    function(*good)
    for at, array in enumerate(good):
        faults = [np.where(array == array.max(), bad, array) for bad in (np.nan, np.inf, None)]
        faults += [array.astype(str), array[..., None], array + 1j, array[:, :-1] if array.ndim > 1 else array[:-1]]
        if at < n_indices:
            faults += [array + 1, 2 * array - 1, array / 2, array[:0]]
        for fault in faults:
            with pytest.raises(InputError):
                function(*good[:at], fault, *good[at + 1 :])


def test_other_faults_are_named():
    for call, cause in [
        (lambda: evaluation.score(DIAGNOSIS, LABELS + 1, LABELS, P), "labels must be class indices from 0 to 1, got 2"),
        (lambda: evaluation.score(DIAGNOSIS, LABELS, LABELS, P * np.nan), "probabilities must be finite numbers"),
        (lambda: evaluation.score(DIAGNOSIS, [], [], P[:0]), "nothing to score"),
        (lambda: evaluation.bootstrap(dict, np.array([1, np.nan])), "none may be missing"),
        (lambda: evaluation.bootstrap(dict, np.array([])), "groups must"),
        (lambda: evaluation.bootstrap(dict, IDS, n_resamples=0), "n_resamples"),
        (lambda: evaluation.match_sounds(ROWS, ROWS, tolerance=np.nan), "tolerance"),
        (lambda: evaluation.match_sounds(ROWS, ROWS + 3), "states of labelled"),
        (lambda: evaluation.sound_metrics(-np.ones(3)), "0 or more"),
        (lambda: evaluation.challenge_scores(table(LABELS, LABELS, P), THREE), "murmur must hold"),
        (lambda: THREE.difference_from(THREE, "auc"), "metric must be one of"),
        (lambda: dataclasses.replace(THREE, groups=IDS[:3]).summarize(), "3 groups"),
        (lambda: dataclasses.replace(THREE, labels=-LABELS).to_csv(), "class indices"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_lists_booleans_and_whole_floats_are_scored_as_indices():
    expected = evaluation.score(DIAGNOSIS, LABELS, LABELS[::-1], P)
    assert evaluation.score(DIAGNOSIS, LABELS.astype(float).tolist(), LABELS[::-1] == 1, P.tolist()) == expected
    assert evaluation.screening_cost(LABELS, LABELS) == evaluation.screening_cost(LABELS == 1, LABELS == 1)
    assert evaluation.fit_thresholds(np.array([2.0, 3]), np.zeros(2, int), np.ones(2)) == [3]
