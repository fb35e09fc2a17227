"""How numbers and missing values are written. The patterns suit both `re` and Arrow."""

import re

SPACES = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\ufeff\u200b\u200e\u200f"
GROUPERS = " \u00a0\u2009\u202f'\u2019"
MINUSES = "\u2212\u2013\u2012\u2010\u2011\uff0d"
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "\\n"}
    | {"#n/a", "#na", "#nv", "#n/d", "#null!", ".", "..", "?", "-", "--", "---"}
    | {"\u2013", "\u2014", "\u2212"}
)
CURRENCY = (
    "(?:(?:US|CA|AU|NZ|HK|MX|NT|[ACRS])?[$]|[¢£¤¥฿\u20a0-\u20bf￥円元]"
    "|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|INR|ILS|NIS|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
    "|KRW|RUB|TRY|SGD|HKD|[Kk]r[.]?|Fr[.]|Rs[.]?|zł|Kč|Ft)"
)
_GAP = "[ \u00a0\u2009\u202f]*"
_SIGN = f"[-+{MINUSES}]"
# A spreadsheet's accounting format writes zero as a currency sign and a dash.
ACCOUNTING_ZERO = f"^(?:{CURRENCY}{_GAP}-|-{_GAP}{CURRENCY})$"


def number_pattern(decimal: str) -> str:
    """Matches a whole cell that is a number with this decimal mark."""
    other = "," if decimal == "." else "."
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{GROUPERS}][0-9]{{3}})+"
    if decimal == ".":
        whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # Lakhs and crores.
    fraction = f"[{decimal}][0-9]+"
    digits = f"(?:(?:{whole})(?:{fraction})?|[0-9]+[.]|{fraction})(?:[eE]{_SIGN}?[0-9]+)?"
    before, after = f"{CURRENCY}{_GAP}", f"{_GAP}{CURRENCY}"
    amount = f"(?:{before}{digits}|{digits}(?:{after}|{_GAP}%)?)"
    return (
        f"^(?:(?:{_SIGN}{_GAP})?{amount}|{before}{_SIGN}{digits}"
        f"|[(]{amount}[)]|{before}[(]{digits}[)]|[(]{digits}[)]{after})$"
    )


NUMBER = f"{number_pattern('.')}|{number_pattern(',')}|{ACCOUNTING_ZERO}|^[-+]?(?i:inf|infinity)$"


def is_missing(cell: str) -> bool:
    return cell.strip(SPACES).lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return len(cell) < 400 and re.match(NUMBER, cell.strip(SPACES)) is not None


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)
