import pytest

from accelplug.files.dataset import ReadOptions
from accelplug.files.read import read_dataset


@pytest.fixture
def load(tmp_path):
    """Read some content from a file."""

    def load(content, name="data", **options):
        (path := tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_dataset(path, ReadOptions(**options))

    return load
