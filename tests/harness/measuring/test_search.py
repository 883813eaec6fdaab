import pytest

from torchotfs.harness.measuring.search import Search


def hill(asked):
    """Its top is at (3, −2)."""

    def score(places):
        asked.extend(places)
        return [100 - (x - 3) ** 2 - (y + 2) ** 2 for x, y in places]

    return score


@pytest.mark.parametrize("ascent", [Search.coordinate_ascent, Search.steepest_ascent])
def test_an_ascent_reaches_the_top_and_scores_no_choice_twice(ascent):
    asked = []
    assert ascent(Search(hill(asked)), tuple, (0, 0)) == (3, -2)
    assert len(asked) == len(set(asked))


def test_an_ascent_stops_where_choices_end_or_a_step_gains_too_little():
    assert Search(hill([])).coordinate_ascent(lambda at: at if at[0] < 2 else None, (0, 0))[0] == 1
    # The last step along each setting gains 1 %, and the one before it 3 %.
    assert Search(hill([]), least_gain=0.02).coordinate_ascent(tuple, (0, 0)) == (2, -1)


def test_among_equals_the_first_wins():
    assert Search(hill([])).ranked([(4, -2), None, (2, -2), (3, -2)]) == [(3, -2), (4, -2), (2, -2)]
