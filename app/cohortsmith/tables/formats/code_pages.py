"""Guesses which legacy encoding some text is in.

chardet ranks the candidates. It expects prose, and a table may hold only a few names, so readings
that make impossible words are put last.
"""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from cohortsmith.errors import Notice

WESTERN = "windows-1252"
LATIN = (WESTERN, "windows-1250", "windows-1254", "windows-1257", "mac-roman", "cp850")
_OTHERS = (
    *("windows-1251", "windows-1253", "windows-1255", "windows-1256", "koi8-r", "cp866", "cp874"),
    *("gb18030", "cp932", "euc-jp", "cp949", "cp950"),
)
# Icelandic letters and a ligature, where Turkish, Baltic and Japanese text has common ones.
_RARELY_WESTERN = "þðýÞÐÝŒ"
MOST_WORDS = 2000  # enough to tell an encoding by
_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")
_BESIDE_LETTERS = "°²³®™€£«»¿¡·…„“”\u2018\u2019\u2013\u2014"
_IDEOGRAPHIC = ("CJK", "HIRAGANA", "KATAKANA", "HANGUL", "FULLWIDTH", "IDEOGRAPHIC")


def likely_encodings(words: Sequence[bytes]) -> list[str]:
    """Those that can read all of the words, the likeliest first, and one for each reading."""
    import chardet  # its models take a while to load, and most files need none

    sample, ranks = b" ".join(words), dict[str, tuple[float, float, int, str]]()
    found = chardet.detect_all(sample, ignore_threshold=True, include_encodings=LATIN + _OTHERS)
    confidence = {
        sample.decode(each["encoding"], "replace"): each["confidence"]
        for each in reversed(found)
        if each["encoding"]
    }
    for encoding in LATIN + _OTHERS:
        try:
            text = sample.decode(encoding)
        except UnicodeError:
            continue
        odds = confidence.get(text, 0.0)
        if encoding == WESTERN:
            odds = _western_odds(text, odds)
        ranks.setdefault(text, (round(_impossible_share(text), 1), -odds, len(ranks), encoding))
    return [rank[-1] for rank in sorted(ranks.values())]


def guessed_encoding(encodings: Sequence[str], words: Sequence[bytes]) -> Notice:
    """Shows a word as the chosen encoding and the next likeliest read it."""
    chosen, *others = encodings[:4]
    word = max(words, key=lambda each: len({each.decode(e, "replace") for e in encodings[:4]}))
    first, *rest = (repr(word.decode(each, "replace")[:30]) for each in (chosen, *others))
    choices = ", ".join(f"{each} gives {text}" for each, text in zip(others, rest, strict=True))
    return Notice(
        code="guessed_encoding",
        detail=f"The file is not UTF-8, so it was read as {chosen}, which gives {first}. If that "
        f"is wrong, upload it again with `encoding` set{': ' * bool(choices)}{choices}.",
    )


def _western_odds(text: str, confidence: float) -> float:
    """It is the commonest by far, and a few accents seldom tell it from its neighbours."""
    letters = {each for each in text if each.isalpha() and not each.isascii()}
    if not letters:
        return 1.0
    return confidence / 2 if letters & set(_RARELY_WESTERN) else 2 * confidence + 0.02


def _impossible_share(text: str) -> float:
    words = [word for word in _WORD.findall(text) if not word.isascii()]
    return sum(map(_is_impossible, words)) / max(len(words), 1)


def _is_impossible(word: str) -> bool:
    letters = [each for each in word if each.isalpha() and each not in "µªº"]
    scripts = {unicodedata.name(each, "?").replace("-", " ").split()[0] for each in letters}
    if any(unicodedata.category(each)[0] == "C" or "\u2500" <= each < "\u25a0" for each in word):
        return True  # controls and box drawing
    if "HALFWIDTH" in scripts:
        return len(scripts) > 1
    if scripts & set(_IDEOGRAPHIC):
        # These take Latin capitals and units beside them, but come in no Latin word.
        return bool(re.search(r"[a-z][^\x00-\x7f]|[A-Z][^\x00-\x7f]+[a-z]", word))
    if len(scripts) > 1:
        return True
    if scripts == {"LATIN"} and len(word) > 1 and not any(each.isascii() for each in word):
        return True
    return any(_never_follows(*pair) for pair in pairwise(word))


def _never_follows(first: str, second: str) -> bool:
    if first.islower() and second.isupper():
        return not (first + second).replace("µ", "").isascii()
    sign, other = (first, second) if second.isalpha() else (second, first)
    is_sign = unicodedata.category(sign)[0] in "SNP" and sign not in _BESIDE_LETTERS
    return is_sign and other.isalpha()
