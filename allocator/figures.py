"""Numbers as a sentence gives them."""

import math

_DIGITS = 4
# So many digits tell any two floats apart.
_ALL_DIGITS = 17


def figure(value: float, digits: int = _DIGITS) -> str:
    """A number to so many digits, but never without its cents.

    >>> figure(0.1 + 0.2), figure(1234.567), figure(1 / 3), figure(2e-9)
    ('0.3', '1,234.57', '0.3333', '2e-09')
    """
    if not value:
        return "0"
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = max(2, digits - 1 - math.floor(math.log10(abs(value))))
    return f"{value:,.{decimals}f}".rstrip("0").removesuffix(".")


def told_apart(first: float, second: float) -> tuple[str, str]:
    """Two numbers that a sentence compares, with as many digits as it takes to show a difference.

    >>> told_apart(0.30001, 0.3)
    ('0.30001', '0.3')
    """
    digits = _DIGITS
    while first != second and digits < _ALL_DIGITS:
        if figure(first, digits) != figure(second, digits):
            break
        digits += 1
    return figure(first, digits), figure(second, digits)


def percentage(share: float) -> str:
    """A share to three digits.

    >>> percentage(0.96138), percentage(1.0)
    ('96.1%', '100%')
    """
    return f"{100 * share:.3g}%"


def counted(count: int, noun: str) -> str:
    """A count with its noun, whose plural ends in s.

    >>> counted(1, "win"), counted(1200, "win")
    ('1 win', '1,200 wins')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
