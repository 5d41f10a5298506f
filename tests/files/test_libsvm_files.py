import numpy as np
import pytest
from data_helpers import dense, load, report, write
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import StandardScaler

from torch_hiso.errors import InputError


@pytest.mark.parametrize("seed", range(20))
def test_random_files_in_random_styles(tmp_path, seed):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(25, 9)) * (generator.random((25, 9)) < 0.25)
    matrix[3, [0, -1]] = 1
    labels = generator.permutation(np.resize([-3, 2.5], 25))
    lines = ["# a comment"]
    for label, row in zip(labels, matrix.tolist(), strict=True):
        indices = generator.permutation(9) if seed % 4 > 1 else range(9)
        pairs = [f"{index + seed % 2}:{row[index]!r}" for index in indices if row[index]]
        written = generator.choice([f"{label:g}", f"{label:+.2f}"])
        lines.append(generator.choice([" ", "\t"]).join([written, *pairs]))
        lines[-1] += generator.choice(["", " ", " # note: é", "\n"])
    text = generator.choice(["\n", "\r\n", "\r"]).join(lines)
    dataset = load(write(tmp_path / "f", text.encode(generator.choice(["utf-8-sig", "utf-16"]))))
    assert isinstance(dataset.train.features, sparse.csr_array)
    assert dataset.train.features.has_canonical_format
    assert np.array_equal(dense(dataset.train.features), matrix)
    assert np.array_equal(dataset.encoding.classes[dataset.train.labels], labels)


def test_standardising_only_scales(tmp_path):
    matrix = sparse.random_array((40, 6), density=0.4, format="csr", rng=0).toarray()
    matrix[:, 2], matrix[:, 3] = 0.1, 0
    dump_svmlight_file(matrix, np.arange(40) % 2, str(tmp_path / "f"), query_id=np.arange(40))
    features = load(tmp_path / "f", standardize=True).train.features
    expected = StandardScaler(with_mean=False).fit_transform(matrix)
    np.testing.assert_allclose(dense(features), expected)


def test_a_test_file_that_may_count_from_another_index(tmp_path):
    train = write(tmp_path / "train", "a 1:1 2:2\nb 2:3\n")
    test = write(tmp_path / "test", "b 0:7 1:4\n")
    with pytest.raises(InputError, match=r"only one has an index 0.*data\.index_base=0"):
        load(train, test_path=test)
    dataset = load(train, test_path=test, index_base=0)
    assert dense(dataset.train.features).tolist() == [[0, 1, 2], [0, 0, 3]]
    assert dense(dataset.test.features).tolist() == [[7, 4, 0]]
    assert load(train).train.features.shape == (2, 2)
    assert load(train, index_base=0).train.features.shape == (2, 3)


def test_a_wider_or_featureless_test_file(tmp_path):
    train = write(tmp_path / "train", "1 1:1 2:2\n2 2:3\n")
    dataset = load(train, test_path=write(tmp_path / "test", "2 1:4 9:5\n"))
    assert dense(dataset.test.features).tolist() == [[4, 0]]
    assert "no weight" in report(dataset)
    dataset = load(train, test_path=write(tmp_path / "test", "2\n1\n"))
    assert dense(dataset.test.features).tolist() == [[0, 0], [0, 0]]


def test_a_long_start_of_labels_alone_and_millions_of_features(tmp_path):
    features = load(write(tmp_path / "f", "-1\n" * 500 + "+1 3000000:1\n")).train.features
    assert (features.shape, features.nnz) == ((501, 3_000_000), 1)


@pytest.mark.parametrize("number", [1, 4])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "malformed"),
        ("1 2", "malformed"),
        ("1 2:1_0", "malformed"),
        ("1 -2:1", "malformed"),
        ("this is no row", "malformed"),
        ("1 2:nan", "NaN or infinite"),
        ("1 2:-inf", "NaN or infinite"),
        ("1 2:1e200", "Rescale"),
        ("1 2:1 2:3", "appears twice"),
        ("1 2000000000:1", "limit of 50,000,000"),
        ("1 99999999999999999999999:1", "limit of 50,000,000"),
        ("1,2 3:1", "several labels"),
        ("2:1 3:1", "label is missing"),
        ("nan 3:1", "label is missing or NaN"),
        ("oops 3:1", "not a number"),
    ],
)
def test_a_bad_line_is_named(tmp_path, number, line, message):
    lines = ["1 1:1", "", "-1 2:1", "1 3:1"]
    lines.insert(number - 1, line)
    with pytest.raises(InputError, match=f"line {number}: .*{message}"):
        load(write(tmp_path / "f", "\n".join(lines)))


def test_keys_that_do_not_fit_are_refused(tmp_path):
    path = write(tmp_path / "f", "1 1:1\n2 0:1\n")
    with pytest.raises(InputError, match=r"data\.drop is set, but the data is LIBSVM"):
        load(path, drop=[1])
    with pytest.raises(InputError, match="line 2: index 0"):
        load(path, index_base=1)
    with pytest.raises(InputError, match="is a table, but the training data is LIBSVM"):
        load(path, test_path=write(tmp_path / "t", "x,y\n1,1\n"))


def test_a_table_with_times_of_day_is_not_libsvm(tmp_path):
    for text in ("y\tat\na\t10:30\nb\t11:30\n", "y\tat\tx\na\t10:30\t1\nb\t11:30\t2\n"):
        dataset = load(write(tmp_path / "f", text), target=0)
        assert dataset.encoding.layout.fields[1].time == "time"
