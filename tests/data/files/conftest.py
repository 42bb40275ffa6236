import pytest

import torchbsvd


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return torchbsvd.read(path, **options)

    return reader
