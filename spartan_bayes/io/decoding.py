"""From the bytes of a text file to its lines, whatever the encoding."""

import codecs
import io
import re
from pathlib import Path
from typing import TextIO

from spartan_bayes._checks import warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850")
_OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp950", "cp949")
_CONTROL_BYTE = re.compile(rb"\x00+|[\x01-\x08\x0e-\x19]")
_WORD_BEYOND_ASCII = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff]{0,60}")
# Signs of a wrong code page: a symbol or a capital inside a word, or no plain letter in one.
_GARBLED = re.compile(
    r"[A-Za-z][^\x00-\x7f\w\s\u2010-\u2014\u2019\u00b0\u00b4\u00b7][A-Za-z]"
    r"|[A-Za-z][\u00b9\u00b2\u00b3\u00bc-\u00be][a-z]"
    r"|[a-z][\u00c0-\u00de\u0152\u0160\u0178\u017d]|[^\x00-\x7f\s]{4}"
    r"|(?<![^\s])[\u00c0-\u024f]{3}(?![^\s])"
    r"|[\u0192\u02c6\u201a\u00a4\u00a6\u00a8\u00ac\u00af\u00b8\u2500-\u25ff]"
)


def open_text(content: bytes, encoding: str) -> TextIO:
    """A stream of lines, with every kind of line end turned into a newline."""
    return io.TextIOWrapper(io.BytesIO(content), encoding=encoding, errors="spartan_bayes.cp1252")


def _stray_bytes_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("spartan_bayes.cp1252", _stray_bytes_as_cp1252)


def find_encoding(content: bytes, path: Path, given: str | None) -> str:
    """The encoding that the file marks, else the one given, else the likeliest."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or given or _unmarked_utf16(content[:4000])
    if (
        encoding is None
        and len(_CONTROL_BYTE.findall(content[:4000])) > 4 + len(content[:4000]) / 50
    ):
        raise ValueError(f"{path} is not a text table. Save it as CSV or xlsx.")
    try:
        content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"encoding={given!r} is not known. Give one such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return _guess_code_page(content, path)
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {path} is not valid {encoding}. "
            + ("The file is damaged; save it again." if marked else "Give another encoding=.")
        ) from None
    return encoding or "utf-8"


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_code_page(content: bytes, path: Path) -> str:
    lines = (line for line in io.BytesIO(content) if not line.isascii())
    words: dict[bytes, None] = {}
    for line in lines:
        words.update(dict.fromkeys(_WORD_BEYOND_ASCII.findall(line)))
        if len(words) > 2000:
            break
    sample = b" ".join(words)
    as_utf8 = sample.decode("utf-8", "replace")
    if len(re.findall("[\u00a0-\u017f]", as_utf8)) >= as_utf8.count("\ufffd"):
        warn(f"{path} mixes UTF-8 with other bytes, which were read as cp1252.")
        return "utf-8"
    pages = [page for page in (*_LATIN_PAGES, *_OTHER_PAGES) if _decodes(content, page)]
    readings = {page: sample.decode(page, "replace") for page in pages}
    clean = [p for p in pages if p in _LATIN_PAGES and not _GARBLED.search(readings[p])]
    if clean[:2] == ["cp1252", "cp1250"] and readings["cp1252"] == readings["cp1250"]:
        return "cp1252"
    page = clean[0] if clean[:1] in (["cp1252"], ["cp1250"]) else None
    page = page or _by_language(sample, [p for p in pages if p in _OTHER_PAGES or p in clean])
    page = page or (clean or pages)[0]
    warn(
        f"{path} is not UTF-8 and does not say what it is. Read as {page}, it has the text "
        f"{readings[page][:40]!r}. If that is wrong, give encoding=, such as 'cp1250' or 'cp1251'."
    )
    return page


def _by_language(sample: bytes, pages: list[str]) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=pages).best()
    return None if best is None else best.encoding


def _decodes(content: bytes, page: str) -> bool:
    try:
        content.decode(page)
    except UnicodeDecodeError:
        return False
    return True
