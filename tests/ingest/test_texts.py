import csv
import io
import json
import random

import listfiles
import pytest

import fpdb
from fpdb.ingest import text
from fpdb.ingest.lists.rows import rows
from fpdb.ingest.options import ReadOptions

TEXTS = ['The gate, she said, was "open".', "Rain fell on the\nharbour; all night", "#3 is a quiet street"]


def as_csv(rows, **dialect):
    csv.writer(file := io.StringIO(), **dialect).writerows(rows)
    return file.getvalue()


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("chunk", [50, 1 << 19])
def test_whatever_the_csv_module_writes_is_read_back(read, monkeypatch, delimiter, chunk):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    rng = random.Random(0)
    pieces = ["ferry", "pier", "é", " ", " ", '"', '" ', ",", ";", "|", "\n", "\r\n", "\u2028", "#", "12"]
    texts = [f"a b {''.join(rng.choices(pieces, k=rng.choice([0, 0, 9])))} c" for _ in range(1200)]
    table = [(str(row), each, rng.choice(["", "en"])) for row, each in enumerate(texts)]
    content = as_csv([("id", "text", "lang"), *table], delimiter=delimiter)
    assert read(content) == [(name, each, {"lang": lang} if lang else {}) for name, each, lang in table]


def test_tsv_that_is_not_quoted_keeps_its_rows(read):
    texts = ['"Yes" he said', '"An opening mark', "a plain line", 'a closing mark"', '"left open']
    content = "id\ttext\n" + "".join(f"{row}\t{each}\n" for row, each in enumerate(texts))
    assert [row[1] for row in read(content, "list.tsv")] == texts


@pytest.mark.filterwarnings("ignore:.*taken for a header")
@pytest.mark.parametrize(
    "header", [[], [("id", "text")], [("review_id", "Review")], [("Export",), ("id", "Inhalt")]]
)
def test_a_column_of_sentences_needs_no_known_heading(read, header):
    table = [(str(1001 + row), each) for row, each in enumerate(TEXTS)]
    assert [row[:2] for row in read(as_csv([*header, *table]))] == table


def test_two_columns_that_could_be_meant_are_refused(read):
    with pytest.raises(fpdb.InvalidValueError, match="value_column='question' or answer"):
        read(as_csv([("question", "answer"), TEXTS[:2]]))
    with pytest.raises(fpdb.InvalidValueError, match="both hashes and text"):
        read(content := as_csv([("hash", "text"), ("9e" * 16, TEXTS[0])]))
    assert read(content, value_column="text")[0][1] == read(content.replace("hash", "md5"))[0][1] == TEXTS[0]


def test_a_text_whose_commas_are_not_quoted_is_refused(read):
    with pytest.raises(fpdb.InvalidValueError, match="line 4: it has too many cells"):
        read("id,text\n1,an old car\n2,a new car\n3,red, white and blue\n")


def test_empty_texts_are_counted_and_passed(write):
    records = [{"text": TEXTS[0]}, {"text": None}, {"text": " "}, {"lang": "en"}, {"text": TEXTS[1]}]
    write("list.jsonl", "\n".join(map(json.dumps, records)))
    with fpdb.create("db", fpdb.Sets()) as db, pytest.warns(UserWarning, match="3 rows without text"):
        assert db.add_files("list.jsonl").skipped == 3
        assert [name[-2:] for name in db] == ["#0", "#4"]


def test_lines_nested_keys_and_tokens(read):
    with pytest.warns(UserWarning, match="1 row without text"):
        assert read("a, b\n\n{c\r\n", "list.txt", lines=True) == [("#0", "a, b", {}), ("#2", "{c", {})]
    nested = json.dumps({"id": 4, "post": {"body": "an old car", "likes": 2}})
    assert read(nested, "list.jsonl", value_column="post.body") == [(4, "an old car", {"post": {"likes": 2}})]
    assert read(as_csv([("id", "tokens"), ("a", ["x", 1]), ("b", '["y"]')])) == [
        ("a", ["x", 1], {}),
        ("b", ["y"], {}),
    ]
    assert read(json.dumps(TEXTS), "list.json")[2] == ("#2", TEXTS[2], {})


def test_a_list_in_a_text_file_is_known_by_its_header(write):
    write("saved.txt", as_csv([("id", "text"), *enumerate(TEXTS)], delimiter="\t").encode("utf-16"))
    write("essay.txt", "Text, they say, is cheap\nand so, it seems, is talk\n")
    write("folder/package.json", json.dumps({"name": "tool", "description": "A tool that does things"}))
    with fpdb.create("db", fpdb.Sets()) as db:
        assert db.add_files(["saved.txt", "essay.txt", "folder"]).skipped == 1
        assert [name[-9:] for name in db] == ["0", "1", "2", "essay.txt"]


SENTENCE = "Café doors open at ten & close at six"
DOCUMENTS = {
    "page.html": '<meta charset="macintosh"><style>p {color: red}</style><p>C<b>afé</b> doors<br>open at ten '
    "&amp; close</p><script>var x</script><!-- draft --><td>at</td><td>six".encode("mac-roman"),
    "letter.docx": listfiles.docx(["Café doors open", "at ten &amp; close at six"]),
    "letter.odt": listfiles.zipped(
        {"content.xml": "<d><t:p>Café<t:s/>doors open at ten</t:p>close at six</d>"}
    ),
    "letter.pdf": listfiles.pdf(SENTENCE.replace("é", "")),
    "letter.txt.zst": listfiles.zstd(SENTENCE.encode("utf-16")),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_document_is_read_as_its_text(write, name):
    write(f"folder/{name}", DOCUMENTS[name])
    with fpdb.create("db", fpdb.Sets()) as db:
        assert db.add_files("folder").added == 1
        assert (
            db.search(fpdb.shingles(SENTENCE.replace("é", "") if "pdf" in name else SENTENCE))[0].score == 1
        )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("noise.txt", random.Random(0).randbytes(3000).replace(b"\0", b"x"), "not text"),
        ("letter.rtf", rb"{\rtf1 hello}", "not text"),
        ("files.zip", listfiles.zipped({"a.txt": "hello"}), "zip archive"),
        ("scan.pdf", listfiles.pdf(""), "OCR"),
        ("cut.docx", listfiles.docx(["hello"])[:-9], "cannot be read"),
        (
            "laughs.docx",
            listfiles.zipped({"word/document.xml": '<!DOCTYPE d [<!ENTITY a "ha">]><d/>'}),
            "entities",
        ),
        ("fpcalc.txt", b"DURATION=215\nFINGERPRINT=AQADtEmUaEkSRZEG\n", "Chromaprint"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_raw_bytes_are_never_shingled(write, name, content, cause):
    with fpdb.create("db", fpdb.Sets()) as db:
        (error,) = db.add_files(write(name, content)).errors
        assert name in error and cause in error and not len(db)


@pytest.mark.filterwarnings("ignore:.*without text")
@pytest.mark.parametrize("name", ["list.csv", "list.jsonl", "list.json"])
def test_a_list_can_be_written_out_again_without_a_row(read, write, name):
    records = [{"id": str(row), "text": each} for row, each in enumerate([*TEXTS[:2], "", TEXTS[2]])]

    def written(records):
        if name == "list.csv":
            return as_csv([("id", "text"), *(record.values() for record in records)])
        return "".join(json.dumps(record) + "\n" for record in records)

    write(name, json.dumps(records) if name == "list.json" else written(records))
    found = list(rows([name], fpdb.Sets(), ReadOptions()))
    assert {row.name: row.text for row in found if row.name} == dict(zip("013", TEXTS, strict=True))
    assert "".join(row.written for row in found if row.name != "1") == written(records[:1] + records[2:])
