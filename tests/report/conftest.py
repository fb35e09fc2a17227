from tests.study.conftest import study_file

__all__ = ["study_file"]
