"""Missing values in pandas data."""

import pytest

import accelplug as ap

pd = pytest.importorskip("pandas")


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "boolean", object])
def test_a_missing_value_is_named_with_its_column(dtype):
    frame = pd.DataFrame({"age": [1.5, 2, 3], "kids": pd.array([1, pd.NA, 0], dtype=dtype)})
    frame.index = ["Ann", "Bo", "Cy"]
    with pytest.raises(
        ValueError, match=r"A has a missing value \(<NA>\) in column 'kids', row Bo"
    ):
        ap.LeastSquares(frame, [1, 2, 3])
    assert ap.minimize(ap.LeastSquares(frame.dropna(), [2.5, 3])).x == pytest.approx([1, 1])


def test_and_in_a_target():
    with pytest.raises(ValueError, match=r"b has a missing value \(<NA>\) in row 1"):
        ap.LeastSquares([[1], [2]], pd.Series([1, pd.NA], dtype=object))
