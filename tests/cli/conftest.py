import pytest
from click.testing import CliRunner

from rds.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command in an empty folder. An uncaught error, a traceback for users, fails."""
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, line, catch_exceptions=False)
