import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import soundfile

from hsjax import InputError, cli, data
from hsjax.studies import measure_study
from hsjax.studies.groups.cohort import read_cohort
from hsjax.studies.groups.differences import compare_groups

RATES = 62, 66, 70, 100, 104, 108
FOLDS = tuple("01234")


def test_the_command_goes_from_a_flag_file_to_the_groups_differences(tmp_path, write_sound, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ["file,patient,AS,fold", "silent.wav,P6,1,0", "broken.wav,P7,0,0", "again.wav,P0,0,0", "held.wav,P8,1,test"]
    for n, rate in enumerate(RATES):
        murmur = "ejection" if n > 2 else None
        write_sound(tmp_path / f"in/{n}.wav", n, seconds=5, heart_rate=rate, variability=0, murmur=murmur)
        rows.append(f"{n}.wav,P{n},{int(n > 2)},0")
    write_sound(tmp_path / "in/again.wav", seconds=5, heart_rate=66, variability=0)
    soundfile.write("in/silent.wav", np.zeros(4000), 2000)
    for name in "broken", "held":
        (tmp_path / f"in/{name}.wav").write_text("not audio")
    (tmp_path / "in/labels.csv").write_text("\n".join(rows))
    (tmp_path / "study.flags").write_text("--dataset=folder\n--data_dir=in\n--targets=AS\n--score_by=patient\n")

    assert cli.main(["measure", "--flagfile=study.flags", "--out_dir=out", "--measures=heart_rate_bpm"]) == 1
    out, err = capsys.readouterr()
    patients = pd.read_csv(io.StringIO(out), index_col="patient").sort_index()
    np.testing.assert_allclose(patients.heart_rate_bpm, [64, *RATES[1:], np.nan, np.nan], atol=0.3)
    assert patients.n_measured.tolist() == [2, 1, 1, 1, 1, 1, 0, 0] and "broken.wav" in err and "held.wav" not in err
    assert pd.read_csv("out/counts.csv").values.tolist() == [["AS", "no AS", 4, 3, 1], ["AS", "AS", 4, 3, 1]]
    (row,) = pd.read_csv("out/differences.csv").itertuples()
    assert (row.group, row.n, row.n_versus) == ("AS", 3, 3) and row.difference == pytest.approx(104 - 66.67, abs=0.3)
    report, figure = ((tmp_path / "out" / name).read_text("utf-8") for name in ("measurements.md", "groups_as.svg"))
    assert "6 of 8 patients were measured" in report and "fold 'test' are left out" in report
    assert "no AS (n = 3)" in figure and f"{row.difference:.1f} [{row.low:.1f}, {row.high:.1f}]" in figure

    (tmp_path / "in/patients.csv").write_text("mine")
    with pytest.raises(InputError, match="patients.csv: exists"):
        measure_study(data.DataConfig("folder", "in"), "in")


def test_a_groups_cycle_shows_its_murmur():
    hearts = [data.simulate(n, seconds=5, murmur="holosystolic" if n else None) for n in (0, 1)]
    found = measure_study(data.Dataset.from_arrays(hearts, ["normal", "murmur"], patients=["a", "b"]))
    normal, murmur = (cycle[4:8, 5:8].mean() - cycle[4:8, 14:18].mean() for cycle in found.cycles["label"].values())
    assert murmur > normal + 10 and found.differences.empty and "too few patients" in found.warnings[0]
    assert found.beats.groupby("patient").size().tolist() == found.patients.n_beats.tolist()


@pytest.mark.parametrize(
    ("sheet", "options", "groups"),
    [
        ("file,patient,Site\n1,A,AV\n2,A,MV\n3,B,MV\n4,C,AV", {"subgroups": "site"}, {"AV": ["C"], "MV": ["B"]}),
        ("file,patient,NYHA\n1,A,10\n2,A,\n3,B,2\n4,C,2", {"subgroups": "NYHA"}, {"2": ["B", "C"], "10": ["A"]}),
        (
            "file,patient,Other ID,Dx\n1,A,B,MR\n2,B,A,MR\n3,C,,Normal\n4,D,,MR",
            {"targets": "Dx"},
            {"Normal": ["C"], "MR": ["A", "D"]},
        ),
        ("file,patient\n1,A\n2,A\n3,B\n4,C", {}, None),
    ],
)
def test_a_sheet_gives_each_patient_one_group(sheet, options, groups, tmp_path):
    for n in range(1, 5):
        (tmp_path / f"{n}.wav").touch()
    (tmp_path / "sheet.csv").write_text(sheet)
    cohort = read_cohort(data.DataConfig("folder", str(tmp_path), labels="sheet.csv", **options), FOLDS)
    assert [list(cohort.groups(column).items()) for column in cohort.compared] == (
        [[*groups.items()]] if groups else []
    )
    assert len({member.patient for member in cohort.members}) == 3


def test_the_differences_follow_the_formulas_and_agree_with_their_intervals(rng):
    sizes = {"a": 8, "b": 8, "c": 20}
    groups = {name: pd.DataFrame(rng.normal(np.linspace(0, n, 10), n / 8, (n, 10))) for name, n in sizes.items()}
    groups["a"].iloc[2:, 9] = np.nan
    table = pd.DataFrame(compare_groups("column", groups))
    assert len(table) == table.n_tests[0] == 28 and 0 < (table.p_corrected < 0.05).sum() < (table.p_value < 0.05).sum()
    assert ((table.low * table.high > 0) == (table.p_value < 0.05)).all()
    assert ((table.low_corrected * table.high_corrected > 0) == (table.p_corrected < 0.05)).all()
    x, y = groups["b"][0], groups["a"][0]  # With equal sizes, Welch's test is the more cautious.
    freedom = 7 * (x.var() + y.var()) ** 2 / (x.var() ** 2 + y.var() ** 2)
    reach = scipy.stats.t.isf(0.025 / 28, freedom) * np.sqrt((x.var() + y.var()) / 8)
    assert table.high_corrected[0] == pytest.approx(x.mean() - y.mean() + reach)


def test_a_small_group_of_skewed_values_is_not_found_to_differ(rng):
    small, large = rng.lognormal(size=(4, 100)), rng.lognormal(size=(50, 100))
    table = pd.DataFrame(compare_groups("column", {"small": pd.DataFrame(small), "large": pd.DataFrame(large)}))
    assert (
        (table.p_value < 0.05).mean()
        <= 0.05
        < (scipy.stats.ttest_ind(small, large, equal_var=False).pvalue < 0.05).mean()
    )
