import pytest

import fpdb

YEARS = {"a": "999", "b": "2020", "c": "2020.0", "d": 2020, "e": 2021.5, "f": "unknown"}


@pytest.fixture(autouse=True)
def db(run):
    with fpdb.create("db", fpdb.Bits(8)) as db:
        db.add_many(YEARS, ["00"] * 6, [{"year": year} for year in YEARS.values()])
        db.add("g", "00", {"date": "2020-05-01", "a<b": "x>=y", "live": True, "$or": "1", "sum": "=A1"})


@pytest.mark.parametrize(
    ("conditions", "names"),
    [
        (["year=2020"], "b"),
        (["year:=2020"], "d"),
        (["year!=2020"], "aefg"),
        (["year!=unknown"], "abcdeg"),
        (["year>=2020"], "bcde"),
        (["year > 999", "year<2021"], "bcd"),
        (["year<=1e3"], "a"),
        (["year=2020", "year=999"], ""),
        (["date>=2020-01", "date<2020-06"], "g"),
        (["live!=true"], "abcdef"),
        (["a<b=x>=y", "$or=1", "sum==A1"], "g"),
        (['year:={"$gt": 1}'], ""),
        (['{"$or": [{"year": "999"}, {"year": {"$exists": false}}]}'], "ag"),
    ],
)
def test_conditions_choose_what_is_listed_and_removed(run, stored, conditions, names):
    flags = [f"--where={condition}" for condition in conditions]
    assert "".join(record["name"] for record in run("list", "db", "--json", *flags).records) == names
    run("remove", "db", *flags)
    assert set(stored()) == set("abcdefg") - set(names)


@pytest.mark.parametrize(
    "condition",
    [
        "",
        "year",
        "=1",
        ">1",
        "year>",
        "year<>1",
        "1<year<3",
        "1<year<=3",
        "year!==1",
        "year:=x",
        "year!=",
        "year>1,000",
        "year<2MB",
        '{"a": {"$x": 1}}',
    ],
)
def test_a_mistaken_condition_removes_nothing(run, stored, condition):
    assert "--where" in run("remove", "db", "--where", condition, status=2).err
    assert len(stored()) == 7


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("year=2020", "year>=2020"),
        ("yaer>1", "No item has"),
        ("year==999", "'=999'"),
        ("year=>9", "'>9'"),
        ("year = 999", "'year '"),
    ],
)
def test_a_condition_that_may_not_be_meant_gets_a_warning(run, condition, words):
    assert words in run("list", "db", "--where", condition).err
    assert not run("list", "db", "--where", "year=999").err


def test_a_misspelled_key_does_not_remove_everything(run, stored):
    assert "'yaer'" in run("remove", "db", "--where", "yaer!=2020", status=1).err
    assert len(stored()) == 7
