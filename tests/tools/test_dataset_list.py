"""The list of data sets, and what ships from it: the weights' provenance, NOTICE and the model card."""

import json
from collections import defaultdict

import notice
import pytest
from dataset_list import LIST_FILE, DataError, hash_folder, hash_list, read_datasets, read_entries
from files import ROOT
from folds import split_cases

from changemap.core.methods.weights.weight_files import PROVENANCE_KEY

DATASETS = read_datasets()
WEIGHT_FILES = sorted((ROOT / "core/methods/weights").glob("*.json"))


def test_the_shipped_weights_were_fitted_from_the_list_as_it_is():
    provenance = {file.name: json.loads(file.read_text("utf-8")).get(PROVENANCE_KEY, {}) for file in WEIGHT_FILES}
    assert provenance
    assert [name for name, record in provenance.items() if record.get("datasets") != hash_list()] == [], "make models"
    assert len({record["seed"] for record in provenance.values()}) == 1


def test_the_notice_and_the_model_card_agree_with_the_list():
    card = notice.CARD_FILE.read_text("utf-8")
    assert notice.NOTICE_FILE.read_text("utf-8") == notice.format_notice(DATASETS), "make notice"
    assert notice.replace_section(card, "notice", notice.tabulate_datasets(DATASETS)) == card, "make notice"


def test_data_with_restrictive_terms_are_only_tests():
    tests = {dataset["name"] for dataset in DATASETS if dataset["use"] == "tests"}
    restrictions = ("-NC", "scientific use", "Google Earth")
    assert {dataset["use"] for dataset in DATASETS} == {"fitting", "tests"}
    assert tests >= {"OSCD", "xBD", "SZTAKI", "LEVIR-CD", "DSIFN"}
    assert tests >= {
        dataset["name"] for dataset in DATASETS if any(word in dataset["licence"] for word in restrictions)
    }


def test_a_group_or_a_source_is_left_out_whole():
    folds = defaultdict(set)
    for dataset in DATASETS:
        for name in (dataset["group"], *(dataset["sources"] if dataset["use"] == "fitting" else ())):
            folds[name].add(dataset["fold"])
    assert [name for name, numbers in folds.items() if len(numbers) > 1] == []


def test_a_fold_leaves_out_at_most_one_source_of_an_event():
    groups = defaultdict(set)
    for dataset in (dataset for dataset in DATASETS if dataset["use"] == "fitting"):
        for entry in dataset["entries"]:
            if entry["event"] in ("fire", "flood", "forest"):
                groups[dataset["fold"], entry["event"], entry["kind"].endswith("sar")].add(dataset["group"])
    assert max(map(len, groups.values())) == 1


def test_no_entry_is_listed_twice():
    entries = [entry for dataset in DATASETS for entry in dataset["entries"]]
    assert len({entry["name"] for entry in entries}) == len({entry["sha256"] for entry in entries}) == len(entries)


def test_the_lists_hash_follows_its_text_but_not_its_line_endings(tmp_path):
    copy, text = tmp_path / "datasets.json", LIST_FILE.read_text("utf-8")
    copy.write_bytes(text.replace("\n", "\r\n").encode())
    assert hash_list(copy) == hash_list()
    copy.write_bytes(text.replace('"fold": 0', '"fold": 1', 1).encode())
    assert hash_list(copy) != hash_list()


@pytest.fixture
def listed(tmp_path):
    """Return two folders with three entries between them, and their list."""
    datasets = []
    for fold, (parent, name, use) in enumerate([("b", "z", "fitting"), ("a", "y", "tests"), ("a", "x", "fitting")]):
        (tmp_path / parent / name / "images").mkdir(parents=True)
        (tmp_path / parent / name / "images/first.tif").write_text(name)
        entries = [{"name": name, "sha256": hash_folder(tmp_path / parent / name)}]
        datasets.append({"name": name, "use": use, "group": name, "fold": fold, "entries": entries})
    (tmp_path / "list.json").write_text(json.dumps(datasets))
    return [tmp_path / "a", tmp_path / "b"], tmp_path / "list.json"


def test_entries_come_in_the_lists_order_and_tests_only_on_request(listed):
    folders, list_file = listed
    entries = read_entries(folders, list_file)
    assert entries == read_entries(folders[::-1], list_file)
    assert [(entry["folder"], entry["fold"]) for entry in entries] == [(folders[1] / "z", 0), (folders[0] / "x", 2)]
    assert [entry["name"] for entry in read_entries(folders, list_file, with_tests=True)] == ["z", "y", "x"]


@pytest.mark.parametrize("fault", ["altered", "deleted", "renamed", "added", "unreadable", "not given"])
def test_an_entry_that_is_not_as_listed_is_an_error(listed, fault):
    folders, list_file = listed
    file = folders[1] / "z/images/first.tif"
    {
        "altered": lambda: file.write_text("other"),
        "deleted": file.unlink,
        "renamed": lambda: file.rename(file.with_name("second.tif")),
        "added": file.with_name("second.tif").touch,
        "unreadable": file.with_name("folder.tif").mkdir,
        "not given": folders.pop,
    }[fault]()
    with pytest.raises(DataError, match="z"):
        read_entries(folders, list_file)


def test_a_fold_gets_only_the_cases_of_the_other_folds():
    entries = [{"fold": 1}, {"fold": 0}, {"fold": 1}]
    assert split_cases(entries, ["ab", "c", "d"], 2) == [list("abd"), list("c"), list("abcd")]
