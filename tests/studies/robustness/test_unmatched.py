import dataclasses

import numpy as np

from hsjax import data
from hsjax.data.records import DIAGNOSIS
from hsjax.evaluation import Predictions
from hsjax.studies.robustness.unmatched import matched_subjects, score_by_match
from hsjax.training.splits.protocols import Split


def test_only_a_copy_on_the_training_side_counts():
    sounds = [data.simulate(seed, seconds=6) for seed in (0, 1, 2, 0, 1, 3, 3, 4)]
    infos = [data.RecordInfo(str(n), str(n)) for n in range(8)]
    recordings = [dataclasses.replace(sound, info=info) for sound, info in zip(sounds, infos, strict=True)]
    dataset = data.Dataset("made", (DIAGNOSIS,), infos, recordings, "")
    assert matched_subjects(dataset, [Split("0", np.array([0, 2]), np.array([4]), np.array([1, 3, 5, 6, 7]))]) == {
        "1",
        "3",
    }
    assert matched_subjects(dataset, [Split("0", np.array([0]), np.array([1]), np.array([2]))]) == set()


def test_each_part_has_its_own_score():
    ids, labels, guesses = np.array(list("abcdef")), np.array([0, 1, 0, 1, 0, 1]), np.array([0, 1, 0, 0, 1, 0])
    table = Predictions(DIAGNOSIS, ids, ids, ids, ids, labels, guesses, np.eye(2)[guesses])
    rows = [(row["subjects"], row["n"], row["macc"]) for row in score_by_match(table, {"a", "b"})]
    assert rows == [("all", 6, 0.5), ("unmatched", 4, 0.25), ("matched", 2, 1.0)]
