import pytest

SMALL = """
markets = ["seats"]
rounds = [500, 2000]
runs = 150
[[sellers]]
name = "dual-descent"
eta = [0.5, 1.0]
"""


@pytest.fixture
def study_file(tmp_path):
    def write(old="", new="", text=SMALL):
        (tmp_path / "study.toml").write_text(text.replace(old, new) if old else text)
        return tmp_path / "study.toml"

    return write
