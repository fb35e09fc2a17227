# ruff: noqa: RUF001
"""Tells the legacy code page of a few names, where just one gives words of some language.

A table has too few words for the statistics of the usual detectors, which then return other
letters with confidence. These rules ask instead whether each reading is spelt as a language is.
"""

import re
from collections.abc import Callable

_WORD = re.compile(r"[^\W\d_]+")
# Signs that stand in tables. Beside a letter, one is more likely a letter of another code page.
_SIGNS = re.compile(
    r"(?<![^\W\d])(?<![^\0-\x7f\xa0])[€£¥¢°§½¼¾×–—•№](?![^\W\dCF]|[^\0-\x7f\xa0])"
    r"|(?<=[A-Za-z])[’®™°€](?![^\0-\x7fé\xa0])|(?<![^\0-\x7f])\xa0(?![^\0-\x7f€])|\b[Nn]º"
    r"|(?<=\b[cdk]m)[²³]|(?<=\bm)[²³]|(?<!\S)[“‘«](?=[A-Za-z]{2})|(?<=[A-Za-z]{2})[”“»](?!\S)"
)
_C = "[b-df-hj-np-tv-xzç]"
# Central European, Baltic and Turkish pages have other letters at the places of most Western
# ones, so each counts only where Western spelling puts it.
_PLACES = (
    "[a-zäöüßéíóúô]",
    "(?<=[^o])á|^á(?=[gcl])",
    f"(?<={_C})è(?={_C}{{1,2}}e|s?$)|(?<=[iuy])è(?=[rcg]e)",
    f"(?<={_C})ê(?=(?:[ptvlmn]|ch|tr)es?$|ts?$|s$|ss)",
    "(?<![aeiou])æ(?![aeiou]|$)",
    "(?<![aeiou])[øå](?![aiou])(?!(?<=[ptkuv]ø)e|(?<=[pt]ø)$)",
    "(?<=[aeiouáéíó])ñ(?=[aeiouáéíó])",
    "ã(?=[oe])|(?<=ç)ã(?=s?$)|õ(?=es$)",
    "(?<=[rmo])û(?=[lrt])|(?<=[ios])ù$|(?<=[dlrs])ì$|(?<=[iulrs])ò$|(?<![aeiou])à$",
    f"(?<!{_C})ç|ç(?=[aouãõ])",
    "(?<=[pgh])â(?=t)|â(?=ch|n|m)|(?<=[aou])î(?=t|ch|n)",
    "(?<=[aoi])ë(?=[lnr]|$)|(?<=[ao])ï|œ(?=u|il)",
)
_WESTERN = re.compile(f"(?:{'|'.join(_PLACES)})++")
_WESTERN_RUNS = re.compile("çã|çõ|[öüä]ß|ää|öö|éé|çá|çú|çü|üç|íñ|ñ[áéíó]")
_SHORT_WORDS = frozenset(["à", "è", "più", "é", "öl", "øl", "ål", "tè", "té"])
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíľňóôšťúýž", "čćđšž", "áéíóöőúüű", "ăâîşţ")
# Letters that no Western, Baltic or Turkish word would be taken for.
_SURELY_CENTRAL = re.compile(
    "[łż]|[aeoód]ź|[aeiouáš]ť|[a-z]ą|ś(?!u)|[aeiouyáí][čř][aeiouyáíkn]|ř[eií]"
)
_SURELY_NOT = re.compile("ř[rlgsjy]|[b-df-hj-km-np-tv-x][żź][b-df-hj-np-tv-x]")


def _words(text: str) -> list[str]:
    """The words that are not plain ASCII, or none if anything is unlike a word."""
    text = _SIGNS.sub(" ", text)
    words = [word for word in _WORD.findall(text) if not word.isascii()]
    is_cased = all(word[1:] == word[1:].lower() or word.isupper() for word in words)
    return words if is_cased and _WORD.sub("", text).isascii() else []


def _latin(text: str) -> list[str]:
    words = [word.lower() for word in _words(text)]
    is_latin = all(word in _SHORT_WORDS or re.search("[a-z].*[a-z]", word) for word in words)
    return words if is_latin else []


def _is_western(text: str) -> bool:
    if _SIGNS.sub("", text).isascii():
        return True
    words = _latin(text)
    runs = re.findall(r"[^\0-\x7f]{2,}", " ".join(words))
    return (
        bool(words)
        and all(map(_WESTERN.fullmatch, words))
        and all(map(_WESTERN_RUNS.fullmatch, runs))
    )


def _is_central(text: str) -> bool:
    letters = set(re.findall(r"[^\0-\x7f]", "".join(_latin(text))))
    return bool(letters) and any(letters <= set(alphabet) for alphabet in _CENTRAL)


def _spelt(word: str) -> Callable[[str], bool]:
    def test(text: str) -> bool:
        words = _words(text)
        return bool(words) and all(re.fullmatch(word, each.lower()) for each in words)

    return test


def _foreign(text: str) -> str:
    return re.sub(r"[\0-\x7f、。・（）：，￥]", "", text)


def _made_of(letters: str) -> Callable[[str], bool]:
    return lambda text: re.fullmatch(f"(?:{letters})+", _foreign(text)) is not None


def _common(page: str, *spans: tuple[int, int]) -> Callable[[str], bool]:
    """East Asian standards put the everyday characters together, under these first bytes."""

    def test(text: str) -> bool:
        leads = [letter.encode(page, "replace")[0] for letter in _foreign(text)]
        everyday = sum(any(low <= lead <= high for low, high in spans) for lead in leads)
        # An accented Latin letter and the one after it also make a character, inside a word.
        inside = len(re.findall(r"(?<=[a-z])[^\0-\x7f]|[^\0-\x7f](?=[a-z])", text))
        return everyday >= 0.75 * len(leads) > 1.5 * inside

    return test


_is_cyrillic = _spelt("(?![ъыь])[а-яёіїєґўјљњћђџ]+")
_POSSIBLE: dict[str, Callable[[str], bool]] = {
    "cp1250": _is_central,
    "cp1251": _is_cyrillic,
    "gbk": _common("gb2312", (0xB0, 0xD7)),
    "cp932": _common("cp932", (0x81, 0x83), (0x88, 0x98)),
    "cp950": _common("cp950", (0xA4, 0xC6)),
    "cp949": _common("cp949", (0xB0, 0xC8)),
    "euc_jp": _common("euc_jp", (0xA4, 0xA5), (0xB0, 0xCF)),
    "cp1253": _spelt("[ΐ-ρσ-ώ]*[ΐ-ώ]"),
    "cp1255": _spelt("[א-יכלמנסעפצ-ת]*[א-ת]"),
    "cp1256": _made_of("[ء-يپچژگک]"),
    "cp874": _made_of("[เ-ไ]?[ก-ฮ][ัิ-ู็]?[่-์]?[ะาำ]?"),
    "koi8_r": _is_cyrillic,
    "cp866": _is_cyrillic,
    "iso8859_5": _is_cyrillic,
    "iso8859_2": _is_central,
}
_OTHERS = ("cp1252", "cp1254", "cp1257", "cp850", "mac_roman")


def _is_sure(page: str, text: str) -> bool:
    """Whether a reading that has no rival also has enough to show for itself."""
    letters = _foreign(text)
    if page == "cp1250":
        return bool(_SURELY_CENTRAL.search(text.lower())) and not _SURELY_NOT.search(text.lower())
    if page == "cp1251":
        frequent = sum(letter in "оеаинтсрлкі" for letter in letters)
        return len(letters) >= 6 and frequent >= 0.4 * len(letters)
    return page in ("gbk", "cp932", "cp950") and len(set(letters)) >= 4


def readings(names: bytes) -> tuple[dict[str, str], bool]:
    """The names under each code page that may be theirs, and whether the first is beyond doubt."""
    texts: dict[str, str] = {}
    for page in (*_POSSIBLE, *_OTHERS):
        try:
            texts[page] = names.decode(page)
        except UnicodeError:
            continue
    if "cp1252" in texts and _is_western(texts["cp1252"]):
        return {"cp1252": texts["cp1252"]}, True
    possible = [page for page, test in _POSSIBLE.items() if page in texts and test(texts[page])]
    is_alone = len({texts[page] for page in possible}) == 1
    latin = [page for page in _OTHERS if page in texts and _latin(texts[page])]
    distinct: dict[str, str] = {}
    for page in possible + latin or texts:
        distinct.setdefault(texts[page], page)
    found = {page: text for text, page in distinct.items()}
    return found, is_alone and _is_sure(possible[0], texts[possible[0]])
