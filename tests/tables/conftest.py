import pytest

from jaxprice.core.errors import InputError
from jaxprice.tables import ReadOptions, read_values


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as the file bids.csv."""

    def read(content, **options):
        path = tmp_path / "bids.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_values(path, ReadOptions(**options))

    return read


@pytest.fixture
def refusal(read):
    """The message with which a file is refused."""

    def refusal(content, **options):
        with pytest.raises(InputError) as caught:
            read(content, **options)
        return str(caught.value)

    return refusal
