import dataclasses

import numpy as np
import pytest

from hsjax import InputError, data, training
from hsjax.data.records import DIAGNOSIS
from hsjax.training.splits.protocols import make_splits, select_splits

TEN_ROTATIONS = training.RandomSplit(parts=10, test_parts=1, validation_parts=1, rotations=10)
FOLDS = ["0", "1", "2", "3", "4", "test", "excluded"]
# Two recordings per subject, and two subjects per group, who may come from different sources.
INFOS = [
    data.RecordInfo(
        str(i),
        str(i // 2),
        {"diagnosis": DIAGNOSIS.classes[i // 4 % 2]},
        str(i // 4),
        FOLDS[i // 4 % 7],
        "abc"[i // 6 % 3],
    )
    for i in range(560)
]
DATASET = data.Dataset("made", (DIAGNOSIS,), INFOS, [], "")


def splits_of(protocol, dataset=DATASET):
    return make_splits(dataset, training.RunConfig(protocol=protocol), TEN_ROTATIONS)


def values(indices, field):
    return {getattr(INFOS[i], field) for i in indices}


@pytest.mark.parametrize("protocol, count", [("cv", 5), ("paper", 10), ("cross_source", 3), ("test", 1)])
def test_roles_never_mix_and_each_record_is_scored_once(protocol, count):
    splits, unit = splits_of(protocol), "subject" if protocol == "paper" else "group"
    assert len(splits) == count
    for split in splits:
        train, validation, held_out = (values(part, unit) for part in (split.train, split.validation, split.held_out))
        assert not (train & validation or train & held_out or validation & held_out)
        assert values([*split.train, *split.validation], "fold") <= set("01234")
        assert {INFOS[i].labels["diagnosis"] for i in split.validation} == set(DIAGNOSIS.classes)
    scored = {"test"} if protocol == "test" else set("01234")
    assert sorted(np.concatenate([s.held_out for s in splits])) == [
        i for i, info in enumerate(INFOS) if info.fold in scored
    ]


def test_paper_split_has_its_proportions():
    assert {(len(s.train), len(s.validation), len(s.held_out)) for s in splits_of("paper")} == {(320, 40, 40)}


@pytest.mark.parametrize("protocol", ["cv", "paper", "cross_source"])
def test_having_the_test_fold_changes_no_other_split(protocol):
    partial = dataclasses.replace(DATASET, infos=[info for info in INFOS if info.fold in set("01234")])
    for whole, part in zip(splits_of(protocol), splits_of(protocol, partial), strict=True):
        assert [INFOS[i].name for i in whole.train] == [partial.infos[i].name for i in part.train]
    with pytest.raises(InputError, match="no recording to score"):
        splits_of("test", partial)


def test_an_unknown_fold_lists_the_known_ones():
    with pytest.raises(InputError, match="no fold named 0; this protocol has a, b, c"):
        select_splits(splits_of("cross_source"), ["0"])


def test_the_next_whole_fold_validates():
    splits = make_splits(DATASET, training.RunConfig(validate_on="fold"), TEN_ROTATIONS)
    assert [values(split.validation, "fold") for split in splits] == [{"1"}, {"2"}, {"3"}, {"4"}, {"0"}]
    assert values(splits[0].train, "fold") == {"2", "3", "4"} and len(splits[0].validation) == 80
    with pytest.raises(InputError, match="needs --protocol=cv"):
        training.RunConfig(validate_on="fold", protocol="paper")
