import pytest

from tests.support import story


@pytest.fixture
def folding_app(make_app):
    return make_app(*story.FLAGS)
