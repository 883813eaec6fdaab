import itertools

import pytest
import torch

from tests.helpers import randn
from torchotfs.mac.scheduling import ProportionalFair, jain_index


def utility(rates, owners):
    """Sum of the logs of the users' totals, for rates [U, F] and each of owners [A, F]."""
    owned = torch.as_tensor(owners)[:, None] == torch.arange(len(rates))[:, None]
    return (rates * owned).sum(-1).log().sum(-1)


def test_no_move_or_swap_improves_a_schedule_and_it_is_near_the_best_of_all():
    rates = randn(20, 3, 6).abs().square()
    everything = torch.tensor(list(itertools.product(range(3), repeat=6)))
    losses = []
    for own, owner in zip(rates, ProportionalFair()(rates), strict=True):
        changed = (everything != owner).sum(-1)
        swapped = (changed == 2) & (everything.sort().values == owner.sort().values).all(-1)
        found, all_found = utility(own, owner[None]), utility(own, everything)
        assert found >= all_found[(changed == 1) | swapped].max() - 1e-6
        assert found >= utility(own, [[0, 1, 2] * 2])
        losses.append(all_found.max() - found)
    assert torch.cat(losses).mean() / 3 < 0.03  # Of the geometric mean of the rates.


def test_a_users_mean_power_and_the_rest_of_the_batch_do_not_change_the_schedule():
    rates = randn(2, 4, 3, 8).abs()
    owner = ProportionalFair()(rates)
    assert torch.equal(ProportionalFair()(rates * torch.tensor([[1e3], [1], [1e-3]])), owner)
    assert torch.equal(ProportionalFair()(rates[1, 2]), owner[1, 2])


def test_earlier_service_is_evened_out():
    owner = ProportionalFair()(torch.ones(2, 8), served=torch.tensor([4.0, 0.0]))
    assert owner.bincount().tolist() == [2, 6]


def test_a_user_that_can_receive_nothing_gets_no_frame():
    rates = torch.tensor([[0.0, 0, 0, 0], [1, 1, 1, 1], [2, 2, 2, 2]])
    with torch.device("meta"):
        owner = ProportionalFair()(rates)
    assert owner.bincount().tolist() == [0, 2, 2]


def test_jains_index_runs_from_one_user_in_all_to_one():
    totals = torch.tensor([[3.0, 3, 3], [5, 0, 0], [1, 2, 3], [0, 0, 0]])
    assert jain_index(totals).tolist() == pytest.approx([1, 1 / 3, 36 / 42, 0])


@pytest.mark.parametrize("rates", [torch.ones(3), torch.ones(2, 0), -torch.ones(2, 2)])
def test_bad_rates_are_named(rates):
    with pytest.raises(ValueError, match="rates"):
        ProportionalFair()(rates)
