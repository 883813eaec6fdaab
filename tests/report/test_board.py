import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from torchotfs.report.board import write_board
from torchotfs.report.rows import Row


def events(folder, method="hold"):
    return EventAccumulator(str(folder / "methods" / method)).Reload()


def charts(folder, method="hold"):
    found = events(folder, method)
    return {tag: [(x.step, x.value) for x in found.Scalars(tag)] for tag in found.Tags()["scalars"]}


def test_a_sweep_is_one_chart_per_metric_with_a_curve_per_method(tmp_path):
    rows = [
        Row.exact(method, metric, sign * level, 9, tpnr_db=float(level), n=60, m=60)
        for level in (10, -10, 0, 20)
        for method, sign in (("hold", 1), ("ar", -1))
        for metric in ("ber", "bler")
    ]
    write_board(tmp_path, {}, rows, [])
    for method, sign in ("hold", 1), ("ar", -1):
        curve = [(level, sign * level) for level in (-10, 0, 10, 20)]
        assert charts(tmp_path, method) == {"ber/by tpnr_db": curve, "bler/by tpnr_db": curve}


@pytest.mark.parametrize(
    ("values", "title", "steps"),
    [
        ([1e-7, 2.51e-6], "by x in steps of 1e-08", [10, 251]),
        ([0, 2.5], "by x in steps of 0.1", [0, 25]),
        ([100.0, 4000.0], "by x", [100, 4000]),
        (["sinc", "rrc"], "by x: 0=sinc, 1=rrc", [0, 1]),
        ([1, float("inf")], "by x: 0=1, 1=inf", [0, 1]),
    ],
)
def test_a_chart_says_what_its_whole_steps_stand_for(tmp_path, values, title, steps):
    write_board(tmp_path, {}, [Row.exact("hold", "ber", 1, 9, x=x) for x in values], [])
    assert charts(tmp_path) == {f"ber/{title}": [(step, 1) for step in steps]}


def test_frames_on_rays_give_a_chart_per_direction(tmp_path):
    frames = [(d * n, d * m) for d in (1, 5, 9) for n, m in ((1, 0), (0, 1))]
    rows = [Row.exact("hold", "ber", n - m, 9, n=n, m=m) for n, m in frames]
    write_board(tmp_path, {}, rows, [])
    assert charts(tmp_path) == {
        "ber/by distance/direction=time": [(1, 1), (5, 5), (9, 9)],
        "ber/by distance/direction=frequency": [(1, -1), (5, -5), (9, -9)],
    }


def test_no_row_is_lost_where_frames_share_a_distance(tmp_path):
    rows = [Row.exact("hold", "ber", 3 * n + m, 9, n=n, m=m) for n in range(3) for m in range(3)]
    write_board(tmp_path, {}, [*rows, Row.exact("hold", "ber", 9, 9)], [])
    assert sorted(x for curve in charts(tmp_path).values() for _, x in curve) == [*range(10)]


def test_settings_are_flat_and_numbers_stay_numbers(tmp_path):
    recipe = {"model": {"init_args": {"width": 64}}, "tpnr_db": [0, 5], "mcs": [4], "rays": None}
    write_board(tmp_path, recipe, [Row.exact("hold", "ber", 1, 9)], [])
    content = events(tmp_path).PluginTagToContent("hparams")
    start = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    assert {key: getattr(x, x.WhichOneof("kind")) for key, x in start.hparams.items()} == {
        "model.init_args.width": 64, "tpnr_db[]": "[0, 5]", "mcs": 4, "method": "hold",
    }  # fmt: skip
    assert metadata.EXPERIMENT_TAG not in content


def test_any_name_of_a_method_gets_a_folder_of_its_own_inside_the_run(tmp_path):
    names = ["..", "../x", "a/b", "a_b", "A_b", "", "x" * 300]
    write_board(tmp_path / "run", {}, [Row.exact(name, "ber", 1, 9) for name in names], [])
    assert len({x.name.lower() for x in tmp_path.glob("run/methods/*")}) == len(names)
    assert len(list(tmp_path.rglob("events*"))) == len(names) + 1
