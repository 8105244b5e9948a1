from textwrap import dedent

import pytest

from fieldbridge.files import check_file, load_profile, load_site


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Writes a file into the current folder, so that messages name it briefly."""
    monkeypatch.chdir(tmp_path)

    def write(content, name="file.yaml"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else dedent(content).encode())
        return name

    return write


@pytest.fixture
def profile(save):
    return lambda content: load_profile(save(content))


@pytest.fixture
def point(profile):
    return lambda keys: profile(f"points:\n  p: {{{keys}}}").points["p"]


@pytest.fixture
def site(save):
    return lambda content: load_site(save(content))


@pytest.fixture
def errors(save):
    return lambda content: [str(each) for each in check_file(save(content)).errors]


@pytest.fixture
def error(errors):
    """The one fault in a file. A second would be noise that follows from the first."""

    def only(content):
        (message,) = errors(content)
        return message

    return only


@pytest.fixture
def warnings(save):
    def of(content):
        result = check_file(save(content))
        assert not result.errors
        return [str(each) for each in result.warnings]

    return of
