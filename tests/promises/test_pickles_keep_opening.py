"""A release's pickles open whole; and that check can fail. Saved files: test_saved_objects.py."""

import pickle

import pytest

from promises import RELEASES, samples
from promises.contents import assert_whole

PICKLES = [path for release in RELEASES for path in sorted(release.glob("pickles/*.pickle"))]


def read(path):
    """The object, and what it showed in the release that pickled it."""
    with path.open("rb") as stream:
        return pickle.load(stream), pickle.load(stream)


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parts[-3]}/{path.stem}")
def test_a_pickle_opens_whole(path):
    obj, expected = read(path)
    assert isinstance(samples.sample(path.stem), type(obj))
    assert_whole(obj, expected)


@pytest.mark.parametrize("name", ["fit_state_space", "realize_impulse", "filter-hermite"])
def test_an_old_result_can_be_pickled_again(name):
    obj, expected = read(RELEASES[0] / "pickles" / f"{name}.pickle")
    assert_whole(pickle.loads(pickle.dumps(obj)), expected)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("compare", lambda obj: vars(obj).update(rmse=obj.rmse * 1.000001)),
        ("compare", lambda obj: vars(obj).pop("record")),
        ("smooth", lambda obj: vars(obj).update(model=obj.model.replace(R=0.6))),
        ("filter-hermite", lambda obj: vars(obj).update(_coefficients=None)),
        ("fit_arx", lambda obj: vars(obj).update(summary=lambda: "ARX")),
        ("KalmanFilter", lambda obj: obj.predict(0.0)),
        ("subclass-KalmanFilter", lambda obj: vars(obj).pop("label")),
        ("NumericalError", lambda obj: vars(obj).update(step=None)),
    ],
)
def test_a_loss_is_noticed(name, damage):
    obj, expected = read(RELEASES[0] / "pickles" / f"{name}.pickle")
    damage(obj)
    with pytest.raises((AssertionError, AttributeError, ValueError)):
        assert_whole(obj, expected)
