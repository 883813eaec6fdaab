import pytest
from hypothesis import example, given, settings, strategies as st

from torchotfs.files.recipes import as_yaml, load_recipe, parse_yaml

TEXT = "trials: 1e3\nmax_delay: 2e-6\ncases:\n  µ: {tpnr_db: [1, 2.5]}\n"
PARSED = {"trials": 1000, "max_delay": 2e-6, "cases": {"µ": {"tpnr_db": [1, 2.5]}}}


def load(tmp_path, content, overrides=None):
    (tmp_path / "r.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_recipe(str(tmp_path / "r.yaml"), overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_recipe_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    assert load(tmp_path, TEXT.replace("\n", newline).encode(encoding)) == PARSED


def test_a_tab_between_tokens_is_a_space_and_inside_text_stays_a_tab(tmp_path):
    text = 'a:\t1\t# note\n\t\n\t# note\nb\t:\t[1,\t2,\n\t3]\t\nc:\n  -\t"x\ty"\n  - \tz\t'
    assert load(tmp_path, text) == {"a": 1, "b": [1, 2, 3], "c": ["x\ty", "z"]}


@pytest.mark.parametrize("text", ["a:\n\n\tb: 1", "a:\n  b: 1\n  \tc: 2"])
def test_a_tab_that_indents_is_refused_with_its_line(tmp_path, text):
    with pytest.raises(ValueError, match="line 3: a tab indents"):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a: 1\nb:\xa02\nc: 3", "line 2 has a no-break"), ("```yaml\na: 1", "line 1 has a Markdown")],
)
def test_what_was_pasted_from_a_page_is_named(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, text)


def test_a_dotted_override_changes_one_key(tmp_path):
    recipe = load(tmp_path, "a: &x {b: 1, c: 2}\nd: *x", {"a.b": 5, "e.f": 6})
    assert recipe == {"a": {"b": 5, "c": 2}, "d": {"b": 1, "c": 2}, "e": {"f": 6}}


LAUGHS = "a0: &a0 [1]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1},' * 9}]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "must hold lines"),
        ("a: [1,\nb: }", "line 2"),
        ("a: 1\na: 2", "a is given twice"),
        ("format: 9\na: 1", "format 9"),
        ("a: !!python/name:os.getcwd", "constructor"),
        ("a: " + "[" * 5000, "32 levels"),
        ("a: &a [*a]", "contains itself"),
        (LAUGHS, "100000 values"),
        (b"\x00\xff\x81", "not YAML text"),
        (b"#" * (2**20 + 1), "limit"),
    ],
    ids=range(10),
)
def test_a_bad_recipe_is_refused_by_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, content)


def test_no_number_or_name_is_changed_by_the_old_rules_of_yaml(tmp_path):
    recipe = load(
        tmp_path, "a: [1:10, 010, no, 2020-13-45, 1_000]\nb: {no: 1, off: 2, 1: 3, 1.0: 4}"
    )
    assert recipe["a"] == ["1:10", 10, False, "2020-13-45", 1000]
    assert list(recipe["b"]) == ["no", "off", "1", "1.0"]


WORDS = st.text(st.characters(codec="utf-8"), max_size=6)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | WORDS
PLAIN = st.recursive(SCALARS, lambda x: st.lists(x) | st.dictionaries(WORDS, x), max_leaves=8)


@settings(derandomize=True, deadline=None)
@given(PLAIN)
@example(["1e3", "09", "no", "<<", {"<<": 1, "~": 1e-7}])
def test_a_written_recipe_reads_back_the_same(value):
    assert parse_yaml(as_yaml({"key": value}), "") == {"key": value}


def test_a_number_with_a_point_stays_a_float_and_one_with_an_exponent_may_count():
    numbers = parse_yaml("[1.0, 1e3, 2.5E+1, 1e-3, 1e30, 3]", "")
    assert [type(x) for x in numbers] == [float, int, int, float, float, int]
