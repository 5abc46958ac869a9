import json

import pytest

from rpf_opt.cli import main


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        assert main(line.split()) == code
        out, err = capfd.readouterr()
        return (json.loads(out) if "--json" in line and code < 2 else out), err

    return run
