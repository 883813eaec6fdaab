import inspect
import pickle

import pytest
import torch

import torchotfs as zak
from torchotfs._support.shipped import shipped
from torchotfs.files.checkpoints import OWN_CLASSES, describe, read_checkpoint, write_checkpoint


@pytest.fixture
def stored():
    return describe(zak.LSTMPredictor(width=4), {"width": 4}, {"seed": 3})


@pytest.mark.parametrize("name", ["lstm", "transformer"])
def test_shipped_checkpoints_are_small_and_say_where_they_come_from(name):
    path = shipped("checkpoints") / f"{name}.pt"
    contents = read_checkpoint(path)
    assert path.stat().st_size < 5e6 and not zak.load_predictor(name).training
    assert contents["recipe"]["model"]["predictor"]["init_args"] == contents["arguments"]
    assert contents["format"] == 1 and "torch" in contents["versions"]


def test_weights_come_back_as_they_were_saved(tmp_path, stored):
    write_checkpoint(tmp_path / "a.pt", stored)
    loaded = zak.load_predictor(tmp_path / "a.pt").state_dict()
    assert all(torch.equal(loaded[name], x) for name, x in stored["weights"].items())


def test_another_class_is_built_only_when_the_caller_passes_it(tmp_path):
    layer = torch.nn.Linear(2, 3)
    write_checkpoint(tmp_path / "a.pt", describe(layer, {"in_features": 2, "out_features": 3}, {}))
    with pytest.raises(ValueError, match="not the package's own"):
        zak.load_predictor(tmp_path / "a.pt")
    assert torch.equal(zak.load_predictor(tmp_path / "a.pt", torch.nn.Linear).weight, layer.weight)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "format 2"),
        ({"kind": "other"}, "not a torchotfs checkpoint"),
        ({"arguments": {"width": 10**6}}, "does not fit LSTMPredictor"),
        ({"arguments": {"colour": 1}}, "does not fit LSTMPredictor"),
        ({"weights": {}}, "does not fit LSTMPredictor"),
    ],
)
def test_a_foreign_checkpoint_is_refused_by_cause(tmp_path, stored, change, cause):
    write_checkpoint(tmp_path / "a.pt", stored | change)
    with pytest.raises(ValueError, match=cause):
        zak.load_predictor(tmp_path / "a.pt")


def test_a_truncated_checkpoint_is_refused(tmp_path):
    (tmp_path / "a.pt").write_bytes((shipped("checkpoints") / "lstm.pt").read_bytes()[:5000])
    with pytest.raises(ValueError, match="truncated"):
        zak.load_predictor(tmp_path / "a.pt")


def test_loading_runs_no_code_from_the_file(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    torch.save({"weights": Touch()}, tmp_path / "a.pt")
    (tmp_path / "b.pt").write_bytes(pickle.dumps(Touch()))
    for name in "a.pt", "b.pt":
        with pytest.raises(ValueError, match="checkpoint"):
            zak.load_predictor(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="did you mean lstm"):
        zak.load_predictor("ltsm")


@pytest.mark.parametrize("name", OWN_CLASSES)
def test_our_classes_are_saved_with_their_arguments(tmp_path, name):
    cls = OWN_CLASSES[name]
    changes = {"width": 8, "layers": 1, "heads": 1}
    given = {key: x for key, x in changes.items() if key in inspect.signature(cls).parameters}
    predictor = cls(**given)
    zak.save_predictor(str(tmp_path / "a.pt"), predictor)
    loaded = zak.load_predictor(tmp_path / "a.pt").state_dict()
    assert given.items() <= read_checkpoint(tmp_path / "a.pt")["arguments"].items()
    assert all(torch.equal(loaded[key], x) for key, x in predictor.state_dict().items())


class Own(torch.nn.Module):
    def __init__(self, size=2):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(size))


def test_a_users_class_is_saved_with_a_keyword_or_its_attributes_or_not_at_all(tmp_path):
    path, own = tmp_path / "a.pt", Own(3)
    for arguments, cause in [
        (None, "no attribute size"),
        ({"size": 4}, "does not fit Own"),
        ({"size": range(3)}, "cannot hold"),
    ]:
        with pytest.raises(ValueError, match=cause):
            zak.save_predictor(path, own, arguments=arguments)
    assert not list(tmp_path.iterdir())
    zak.save_predictor(path, own, arguments={"size": 3})
    own.size = 3
    zak.save_predictor(tmp_path / "b.pt", own)
    assert all(len(zak.load_predictor(x, Own).weight) == 3 for x in (path, tmp_path / "b.pt"))
