from pathlib import Path

import pytest

FIT = "--target y --l2 0.001 --agents 2"


def save(name, *labels):
    Path(name).write_text("x,y\n" + "".join(f"{x + d},{label}\n" for x, label in enumerate(labels) for d in (0, 0.1)))


@pytest.mark.parametrize("labels", [("1.1", "1.10", "007"), ("250.1", "250.2", "401.9"), ("+", "-", "o")])
def test_labels_keep_their_spelling(labels, train, dtrain):
    save("d.csv", *labels)
    train(f"--data d.csv --loss softmax {FIT}")
    assert dtrain("predict run --data d.csv").out.split()[::2] == [*labels]


def test_one_number_in_two_spellings_is_one_class_with_a_warning(train):
    save("d.csv", "0", "1", "1.0")
    _, model, said = train(f"--data d.csv {FIT}")
    assert model["classes"].tolist() == [0, 1] and "one class: 1, 1.0" in said


@pytest.mark.parametrize("gap", ["", "NA", "<NA>", ".", "?"])
def test_a_row_without_a_label_is_left_out(gap, train):
    save("d.csv", "a", gap, "b")
    _, model, said = train(f"--data d.csv {FIT}")
    assert model["classes"].tolist() == ["a", "b"] and "d.csv, line 4: this and 1 more rows without a label" in said


def test_na_can_be_a_class(train):
    save("d.csv", "NA", "EU")
    assert train(f"--data d.csv {FIT} --na ?").model["classes"].tolist() == ["EU", "NA"]


@pytest.mark.parametrize("other", [("FALSE", "TRUE"), ("False.", "True."), ("Fal se", "T rue")])
def test_other_files_labels_are_matched_with_a_warning(other, train):
    save("s0.csv", "False", "True")
    save("s1.csv", *other)
    for flags in ("--data s{agent}.csv", "--data s0.csv --test s1.csv"):
        result, model, said = train(f"{flags} {FIT}")
        assert model["classes"].tolist() == ["False", "True"] and "matched" in said
    assert result["test"]["accuracy"] == 1


@pytest.mark.parametrize(
    ("labels", "positive", "expected"), [("abc", "b,c", "011"), ("ab", "A", "ab"), ("321", "3", "100")]
)
def test_positive_makes_two_classes(labels, positive, expected, train, dtrain):
    save("d.csv", *labels)
    result, model, _ = train(f"--data d.csv --test d.csv {FIT} --positive {positive}")
    assert dtrain("predict run --data d.csv").out.split()[::2] == [*expected] and result["test"]["accuracy"] == 1
    assert model["classes"][1] == ("a" if labels == "ab" else 1)


@pytest.mark.parametrize(
    ("positive", "message"), [("d", "unknown label in --positive 'd'"), ("a,b,c", "names all labels")]
)
def test_positive_must_name_some_labels(positive, message, dtrain):
    save("d.csv", *"abc")
    assert message in dtrain(f"train --data d.csv {FIT} --positive {positive}").err


@pytest.mark.parametrize(
    "sites", [[("False", "True"), ("0", "1")], [("FALSE",), ("0", "1.0")], [("false", "1", "0", "True")]]
)
def test_true_and_false_are_1_and_0(sites, train):
    for site, labels in enumerate(sites):
        save(f"s{site}.csv", *labels)
    save("test.csv", "False", "True")
    result, model, _ = train("--data s{agent}.csv --test test.csv --target y --l2 0.001")
    assert model["classes"].tolist() == [0, 1] and model["coef"][0, 0] > 0 and result["test"]["auc"] == 1


@pytest.mark.parametrize(
    ("sites", "is_warned"),
    [([("Y", "N"), ("yes", "no")], True), ([("Y", "N"), ("N", "N"), ("no", "no")], True), (["YY", "NN", "YN"], False)],
)
def test_sites_that_share_no_level_get_a_warning(sites, is_warned, train):
    for site, levels in enumerate(sites):
        Path(f"s{site}.csv").write_text("smoker,y\n" + "".join(f"{level},{y}\n" for level in levels for y in (0, 1)))
    said = train("--data s{agent}.csv --target y --l2 0.1").err
    assert ("the sites share no level of the column 'smoker'" in said) == is_warned


def test_a_site_whose_labels_positive_never_names_gets_a_warning(train):
    save("s0.csv", "no", "yes")
    save("s1.csv", "False", "True")
    assert "share no level of the labels" in train(f"--data s{{agent}}.csv {FIT} --positive yes").err
