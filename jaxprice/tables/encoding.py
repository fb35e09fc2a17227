"""Text in any encoding, with any line end, as UTF-8 with line feeds."""

import codecs
import re

from jaxprice.core.errors import InputError
from jaxprice.tables.options import option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 936, 949, 950)]
# Under cp1252: a run of accented letters or of signs, or a sign such as "³" inside a word.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{3}|[\x81-\x9f\xa1-\xff]{4}|[\xa3\xb3\xb9\xbf][a-z]|z\xb3")
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")


def to_utf8(data: bytes, source: str, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    """The text, and a remark if its encoding had to be guessed."""
    remarks: tuple[str, ...] = ()
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    if encoding is None and not data.isascii() and not _decodes(data, "utf-8"):
        _require_text(data, source)
        encoding = "utf-8" if _is_mostly_utf8(data[: 2**20]) else _guess_code_page(data)
        remarks = (f"Took the text for {encoding}; if names look wrong, set {option('encoding')}.",)
    if encoding is not None:
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{source}, line {line}: the text is not valid {encoding}. "
                f"Save it as UTF-8, or name its encoding with {option('encoding')}."
            ) from None
    data = data.rstrip(b"\x1a\x00")  # The end-of-file marks of old exporters.
    _require_text(data, source)
    if b"\r" in data:
        if b"\r\r\n" in data[:65536]:  # Python's csv module, on Windows.
            data = data.replace(b"\r\r\n", b"\n")
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, remarks


def _require_text(data: bytes, source: str) -> None:
    if b"\0" in data or _CONTROLS.search(data, 0, 4096):
        raise InputError(
            f"{source} is not text, or is damaged. Save the table as CSV, xlsx, Parquet or npy."
        )


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators have a zero byte in UTF-16, always on the same side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _is_mostly_utf8(head: bytes) -> bool:
    """One stray byte is damage to point at, and no reason to garble every other name."""
    text = head.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * broken


def _guess_code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # Numbers say nothing of the language, and would drown the few words that do.
    start = re.search(rb"[\x80-\xff]", data)
    offset = max(0, start.start() - 100) if start else 0
    cells = re.split(rb'[,;\t\r\n"]', data[offset : offset + 2**16])
    words = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    # A few words are too little for statistics, so the commonest code page gets the first try.
    if _decodes(data, "cp1252") and not _NOT_WESTERN.search(words):
        return "cp1252"
    guesses = from_bytes(words, cp_isolation=_CODE_PAGES)
    fitting = (guess.encoding for guess in guesses if _decodes(data, guess.encoding))
    return next(fitting, "cp1252")
