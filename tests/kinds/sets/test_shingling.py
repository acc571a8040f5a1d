import random
import re
import unicodedata

import pytest

import fpdb
from fpdb import kinds

UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
WORD = re.compile(rf"[{UNSPACED}]|(?:[^\W{UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0966-\u0e7f])+")


def as_in_release_1(text):
    words = WORD.findall(unicodedata.normalize("NFKC", text).casefold())
    return {" ".join(words[at : at + 3]) for at in range(max(len(words) - 2, bool(words)))}


def random_texts(alphabet):
    rng = random.Random(0)
    return ["".join(rng.choices(alphabet, k=rng.randrange(40))) for _ in range(300)]


SPACED = "abcABC_19   .,-\n\0éßİǅﬁ①\u0301я東のिक한\ud800\U0001d400\U00020000"


def test_text_with_spaces_is_cut_as_in_release_1():
    for text in random_texts(SPACED):
        assert fpdb.shingles(text) == as_in_release_1(text)


@pytest.mark.parametrize("keep_tokens", [True, False])
@pytest.mark.parametrize("size", [{}, {"words": 1}, {"words": 5}, {"characters": 1}, {"characters": 4}])
def test_a_database_hashes_just_the_shingles_of_its_own_size(keep_tokens, size):
    kind = fpdb.Sets(keep_tokens=keep_tokens, **{f"shingle_{unit}": count for unit, count in size.items()})
    for text in random_texts(SPACED + "เรือ🙂"):
        assert kind.fingerprint(fpdb.shingles(text)) == kind.fingerprint(set(fpdb.shingles(text, **size)))


def test_scripts_without_spaces_and_emoji():
    assert fpdb.shingles("東京の空") == {"東 京 の", "京 の 空"}
    assert fpdb.shingles("ไปทะเลกัน", words=1) == {"ไป", "ทะ", "เล", "กั", "น"}
    assert fpdb.shingles("ok 🎉🎂❤️", words=2) == {"ok 🎉", "🎉 🎂", "🎂 ❤"}
    assert fpdb.shingles("many happy 🎉 returns") == {"many happy returns"}
    assert fpdb.shingles("A,  b東京", characters=3) == {"a b", " b東", "b東京"}


def test_the_size_is_stored_and_cannot_be_mixed(tmp_path):
    fpdb.create(tmp_path, fpdb.Sets(shingle_characters=4)).close()
    with fpdb.open(tmp_path) as db:
        assert db.kind == fpdb.Sets(shingle_characters=4) != fpdb.Sets()
        for mistake in (lambda: db.search(fpdb.shingles("a b", words=2)), lambda: db.reindex(fpdb.Sets())):
            with pytest.raises(fpdb.Error, match="4-character"):
                mistake()


def test_a_database_of_release_1_goes_on_cutting_as_it_did(tmp_path):
    header = fpdb.Sets()._header()
    del header["settings"]["shingle_words"]
    text = "ไปทะเลกัน 🎉🎂❤️🎈"
    with fpdb.create(tmp_path, kinds.from_header(header)) as db:
        db.add_many(range(30), [as_in_release_1(text), *([number] for number in range(29))])
        db.reindex(fpdb.Sets(0.3))
        db.tune()
    with fpdb.open(tmp_path) as db:
        assert db.search(fpdb.shingles(text))[0].score == 1


def test_ideographs_that_this_python_may_not_know_are_letters():
    added_in_unicode_15, unassigned = "\U00031350", "\U0003fff0"
    assert fpdb.shingles(f"{added_in_unicode_15} {unassigned}", words=1) == {added_in_unicode_15, unassigned}
