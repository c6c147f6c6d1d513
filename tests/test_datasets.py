from importlib import resources

import pytest

import sm_synth as sy
from tests.support import refused


def test_every_bundled_file_is_listed():
    files = [file.name for file in resources.files(sy.datasets).iterdir()]
    assert sorted(name[:-4] for name in files if name.endswith(".csv")) == sy.datasets.names()


@pytest.mark.parametrize("name", sy.datasets.names())
def test_a_description_gives_columns_and_credit(name):
    text = " ".join(sy.datasets.describe(name).split())
    assert "Credit: " in text
    assert all(column in text for column in sy.datasets.load(name))


def test_an_unknown_name_lists_the_tables():
    with refused("'hsb_schools'"):
        sy.datasets.load("schools")
