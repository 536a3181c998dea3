import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from sklearn.datasets import load_svmlight_file

from accelplug.files import libsvm, matrix_market
from accelplug.files.dataset import ReadOptions
from accelplug.files.read import read_dataset

BANNER = "%%MatrixMarket matrix coordinate real general\n"
MATRIX = ReadOptions(with_target=False)
matrices = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2),
    elements=st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False),
)


def to_dense(A):
    return A.toarray() if sp.issparse(A) else A


@pytest.fixture
def load(tmp_path):
    def load(text, options=MATRIX):
        (path := tmp_path / "data").write_text(text)
        return read_dataset(path, options)

    return load


@pytest.mark.parametrize(
    ("word", "value"), [("1.5D+02", 150), ("+2", 2), ("-.5", -0.5), ("3.", 3), ("1E2", 100)]
)
def test_matrix_market_numbers(load, word, value):
    assert load(f"{BANNER}1 1 1\n1 1 {word}\n").A[0, 0] == value


@pytest.mark.parametrize(
    "word",
    ["1,5", "1.5.2", "1-2", "1e", "1e+", "-", ".", "0x10", "1 7", "nan", "1e999", "2f", "1e5.5"],
)
def test_matrix_market_misreads_are_refused(load, word):
    with pytest.raises(ValueError, match="line 4"):
        load(f"{BANNER}2 2 2\n2 2 1\n1 1 {word}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 3\n1 1 1\n", "declares 3 entries, but the file has 1"),
        (BANNER + "2 2 3\n" + "1 1 1\n" * 4, "declares 3 entries, but the file has 4"),
        (BANNER + "2 2 1000000000000\n", "line 2.*GiB"),
        (BANNER + "2 2 1\n3 1 1\n", "line 3.*between 1 and 2"),
        (BANNER.replace("real", "rational"), "line 1"),
        ("1 1:1\n1 9223372036854775808:1\n", "line 2.*GiB"),
        ("1 1:1\n1 2:1 2:3\n", "line 2.*twice"),
        ("1 1:1\n1 2:1,5\n", "line 2"),
        ("1 1:1\n1 2:nan\n", "line 2"),
        ("1 1:1\n2:1 3:1\n", "line 2.*label"),
        ("1 1:1\n1,2 3:1\n", "line 2.*several labels"),
    ],
)
def test_errors_have_a_line_number(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


def test_libsvm_forms(load):
    text = "# title\ncat qid:3 2:1.5 1:-1 # note\n\n dog\ncat 3:2"
    dataset = load(text, ReadOptions(text_labels=True, index_base=0, n_features=5))
    assert to_dense(dataset.A).tolist() == [[0, -1, 1.5, 0, 0], [0] * 5, [0, 0, 0, 2, 0]]
    assert dataset.target.tolist() == ["cat", "dog", "cat"]


def test_public_samples_read_as_scipy_and_scikit_learn_read_them(shared):
    for path in sorted((shared / "format").iterdir()):
        if ".mtx" in path.suffixes:
            np.testing.assert_array_equal(
                to_dense(read_dataset(path, MATRIX).A),
                to_dense(scipy.io.mmread(path, spmatrix=False)),
                path.name,
            )
        elif "multilabel" not in path.name:
            dataset, (A, y) = read_dataset(path, ReadOptions()), load_svmlight_file(path)
            np.testing.assert_array_equal(
                np.c_[to_dense(dataset.A), dataset.target], np.c_[to_dense(A), y]
            )


@given(matrices, st.booleans())
def test_matrix_market_round_trip(load, A, sparse):
    scipy.io.mmwrite(buffer := io.BytesIO(), sp.coo_array(A) if sparse else A, symmetry="general")
    np.testing.assert_array_equal(to_dense(load(buffer.getvalue().decode()).A), A)


@given(matrices, st.sampled_from([0, 1]))
def test_libsvm_round_trip(load, A, base):
    rows = [
        [f"{i}", *(f"{j + base}:{v!r}" for j, v in enumerate(row) if v)]
        for i, row in enumerate(A.tolist())
    ]
    options = ReadOptions(format="libsvm", index_base=base, n_features=A.shape[1])
    dataset = load("\n".join(map(" ".join, rows)), options)
    np.testing.assert_array_equal(
        np.c_[to_dense(dataset.A), dataset.target], np.c_[A, range(len(A))]
    )


def make_mutation_strategy(clean):
    """The text with a few characters replaced."""
    edits = st.lists(
        st.tuples(st.integers(0, len(clean) - 1), st.text("012 \t\n:.-+eE", max_size=2)), max_size=3
    )
    return edits.map(
        lambda pairs: "".join(dict(pairs).get(i, c) for i, c in enumerate(clean)).encode()
    )


@given(make_mutation_strategy("1 1:2.5 3:-1e2\n-1\n2 2:1\n"))
def test_fuzz_numpy_libsvm_parser_agrees_with_line_parser(text):
    if numpy_block := libsvm._parse_with_numpy(text, MATRIX):
        for actual, expected in zip(numpy_block, libsvm._parse_lines(text, 1, MATRIX), strict=True):
            np.testing.assert_array_equal(actual, expected)


@given(make_mutation_strategy("1 1 2.5\n2 1 -1e2\n2 2 3\n"))
def test_fuzz_matrix_market_is_read_exactly_or_refused(body):
    try:
        A = matrix_market.read_matrix_market(f"{BANNER}2 2 3\n".encode() + body, MATRIX).A
    except matrix_market.FileError:
        return
    expected = np.zeros((2, 2))
    for i, j, value in (map(float, line.split()) for line in body.splitlines() if line.strip()):
        expected[int(i) - 1, int(j) - 1] += value
    np.testing.assert_allclose(A.toarray(), expected, rtol=1e-14)
