import hashlib

import numpy as np
import pandas as pd
import pytest

from paper_reproductions import walker_lake

CONTENT = b"stand-in for a data file"
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "source.rda"
    path.write_bytes(CONTENT)
    return path


def test_a_download_is_cached(source, tmp_path):
    target = tmp_path / "new" / "cache" / "walker.rda"
    assert walker_lake.fetch(target, source.as_uri(), SHA256).read_bytes() == CONTENT
    source.unlink()
    assert walker_lake.fetch(target, source.as_uri(), SHA256) == target
    assert list(target.parent.iterdir()) == [target]


def test_a_wrong_download_is_not_kept(source, tmp_path):
    source.write_bytes(CONTENT[:-1])
    with pytest.raises(ValueError, match="nothing was saved"):
        walker_lake.fetch(tmp_path / "walker.rda", source.as_uri(), SHA256)
    assert list(tmp_path.iterdir()) == [source]


def test_a_wrong_cached_file_is_reported_and_left_alone(source, tmp_path):
    target = tmp_path / "walker.rda"
    target.write_bytes(b"something else")
    with pytest.raises(ValueError, match="Remove it"):
        walker_lake.fetch(target, source.as_uri(), SHA256)
    assert target.read_bytes() == b"something else"


def test_a_failed_download_says_where_to_put_a_copy(tmp_path):
    with pytest.raises(OSError, match="Save a copy as .*walker.rda"):
        walker_lake.fetch(tmp_path / "walker.rda", (tmp_path / "absent").as_uri(), SHA256)


def test_the_pinned_file_is_read_as_r_reads_it(shared_data, tmp_path, monkeypatch):
    monkeypatch.setattr(walker_lake, "URL", (shared_data / "walker.rda").as_uri())
    expected = pd.read_csv(shared_data / "walker_lake.csv")
    np.testing.assert_allclose(walker_lake.read_walker_lake(tmp_path), expected, rtol=1e-12)
