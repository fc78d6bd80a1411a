"""Turning bytes into text."""

import pytest

from hsjax import InputError
from hsjax.io.text import read_lines, read_text, text_of_start


def sheet(*labels):
    return "file,label\n" + "".join(f"rec{n}.wav,{label}\n" for n, label in enumerate(labels * 6))


@pytest.mark.parametrize(
    "encoding, text",
    [
        *((name, sheet("−", "µ±≥")) for name in ("utf-8-sig", "utf-16", "utf-32")),
        *((name, sheet("normal", "üfürüm")) for name in ("utf-8", "utf-16-le", "utf-16-be")),
        ("utf-8", sheet("não", "心脏杂音")),
        ("utf-8", sheet("normal") * 3000 + "last.wav,≥3\n"),
        *(("ascii", text) for text in ("", "~{ab~}", "1,,,?;;;;#\n" * 30)),
    ],
    ids=lambda value: value[:9],
)
def test_unicode_is_read_without_a_warning(tmp_path, encoding, text):
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_text(path) == (text, "")


@pytest.mark.parametrize("encoding, word", [("cp1250", "szmer głośny"), ("cp1253", "φύσημα"), ("cp1254", "sağlıklı")])
def test_a_code_page_is_detected_with_a_warning_and_can_be_named(tmp_path, caplog, encoding, word):
    (path := tmp_path / "a.csv").write_bytes(sheet("normal", word).encode(encoding))
    assert read_text(path).text == sheet("normal", word)
    assert "give --encoding" in read_text(path).warning
    assert read_lines(path) and "a.csv: its encoding was guessed" in caplog.text
    assert read_text(path, encoding=encoding) == (sheet("normal", word), "")


@pytest.mark.parametrize(
    "encoding, message", [("", "not text in a usual"), ("utf-8", "not utf-8 text"), ("utf-9", "not a known encoding")]
)
def test_what_cannot_be_decoded_gets_a_message(tmp_path, encoding, message):
    (path := tmp_path / "a.csv").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(range(256)))
    with pytest.raises(InputError, match=f"a.csv: .*{message}"):
        read_text(path, encoding=encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "utf-8", "utf-16"])
def test_an_export_keeps_its_microseconds(encoding):
    text = "Time (µs)\tPCG (µV)\n" + "".join(f"{500 * n}\t0.{n}\n" for n in range(300))
    assert text_of_start(text.encode(encoding)) == text


def test_a_start_may_end_within_a_character():
    assert text_of_start("−0.5\n−0.25\n−".encode()[:-1]) == "−0.5\n−0.25\n"


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "utf-32", "cp1251"])
def test_a_named_code_page_does_not_garble_a_file_with_a_byte_order_mark(tmp_path, saved_as):
    (path := tmp_path / "a.csv").write_bytes(sheet("норма", "шум").encode(saved_as))
    assert read_text(path, encoding="cp1251") == (sheet("норма", "шум"), "")


@pytest.mark.parametrize("encoding", ["mac_roman", "utf-16-le", "utf-16-be", "utf-8"])
def test_a_named_encoding_reads_a_file_without_a_mark(tmp_path, encoding):
    (path := tmp_path / "a.csv").write_bytes(sheet("normal", "café").encode(encoding))
    assert read_text(path, encoding=encoding) == (sheet("normal", "café"), "")
