import gzip
import os

import pytest

from anyk.common.errors import InputError
from anyk.common.tables import text
from anyk.common.tables.text import TextFile

LINES = ["Küche 21,5 °C", "", " Büro\t19 °C "]


def read(tmp_path, data, encoding=None):
    (tmp_path / "file").write_bytes(data)
    with TextFile(tmp_path / "file", encoding) as file:
        return list(file), file.notes


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_however_it_was_saved(tmp_path, encoding, end, pack):
    lines, notes = read(tmp_path, pack(end.join(LINES).encode(encoding)))
    assert lines == LINES
    assert bool(notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("encoding", "line"),
    [
        ("cp1251", "Температура в комнате и влажность воздуха"),
        ("cp932", "部屋の温度と湿度を測定します"),
    ],
)
def test_other_code_pages_are_guessed_aloud(tmp_path, encoding, line):
    lines, (note,) = read(tmp_path, line.encode(encoding))
    assert lines == [line]
    assert encoding in note


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("gbk", "温度"),
        ("gbk", "节点,时间,温度(℃),湿度"),
        ("gbk", "位置\n1楼\n厨房"),
        ("cp932", "温度,湿度"),
        ("cp932", "センサー,日時,気温(℃)"),
        ("big5", "溫度,濕度"),
        ("cp949", "온도,습도"),
        ("cp1251", "Датчик;Время"),
        ("koi8_r", "Датчик;Время"),
        ("cp866", "Температура"),
        ("cp1253", "Θερμοκρασία"),
        ("cp1250", "Wilgotność;Łazienka"),
        ("cp1250", "Čas;Kuchyně;Měření"),
        ("cp1254", "Sıcaklık;Basınç;Işık"),  # noqa: RUF001
        ("cp850", "Küche;Gerät;21 °C"),
        *(("cp1252", each) for each in ("°C", "µg/m³", "5 €", "Højde;Grøn", "10 à 12", "©", "Ø12")),
    ],
)
def test_a_word_or_two_tell_the_code_page(tmp_path, encoding, words):
    content = f"id,{words}\n1,2"
    assert read(tmp_path, content.encode(encoding))[0] == content.split("\n")


def test_a_doubt_between_code_pages_is_a_question(tmp_path):
    with pytest.raises(InputError, match=r"may be cp1250 \('Međa'\) or .*--encoding"):
        read(tmp_path, "id,Međa".encode("cp1250"))


def test_a_named_encoding_wins(tmp_path):
    assert read(tmp_path, "21 °C".encode("cp850"), "cp850") == (["21 °C"], [])


def test_chunks_may_end_anywhere(tmp_path, monkeypatch):
    for size in range(1, 9):
        monkeypatch.setattr(text, "_CHUNK_BYTES", size)
        assert read(tmp_path, "\r\n".join(LINES).encode("utf-8-sig"))[0] == LINES


def test_only_line_ends_end_lines(tmp_path):
    assert read(tmp_path, "a\x0cb\u2028c\x85d\n".encode())[0] == ["a\x0cb\u2028c\x85d"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("é\nü\n".encode() + b"\xff\n", "line 3: byte 0xFF is not valid utf-8"),
        (gzip.compress(b"a\n" * 100)[:-9], "cut-off gzip"),
        (b"PK\3\4...", "save it as CSV"),
        (bytes(range(256)) * 4, "is not text"),
        (b"x" * (text.LINE_CHARACTERS + 1), "line 1: it is over"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_is_explained(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


def test_a_pipe_is_not_held_back():
    reading, writing = os.pipe()
    with TextFile(f"/dev/fd/{reading}") as file:
        lines = iter(file)
        for sent, expected in ((b"1\n", "1"), (b"two\r", "two"), (b"\n3\n", "3")):
            os.write(writing, sent)
            assert next(lines) == expected
    os.close(reading)
    os.close(writing)
