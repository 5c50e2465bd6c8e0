"""Which code page some bytes that are not UTF-8 are in, if they are text at all.

Sensor files are digits with a word or two, too little for detectors that are trained on prose.
So each language prices the words, roughly in bits, and the cheapest wins if it beats line noise.
"""

# ruff: noqa: RUF001

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Language:
    """A code page, and the characters that are usual in one language that is written in it."""

    page: str
    # What it costs to assume this language at all.
    rarity: int
    # Of an alphabet other than the Latin one, the commonest first.
    letters: str
    script: str = "latin"


_WESTERN = ("äöüß", "éèêàçôîûâùœëï", "áéíóúñü", "ãçáéíóúâêôà", "àèéìòù", "åäöé", "æøåé")
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíľňóôšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ")
_RUSSIAN = "оеаинтсрвлкмдпуяыьгзбчйхжіцшюфщэїєъё"
_SENSING_IN_HAN = (
    "温溫湿濕度时時间間日期刻编編号號节節点點传傳感器电電压壓圧气氣気风風速向雨量光照水位"
    "室内內外房厨廚客厅廳楼樓階层層东東西南北上下中大小一二三数數据據值値名称稱备備设設状狀态態"
    "测測定站地置场場所区區库庫车車门門窗台机機正常开開关關年月分秒高低平均土壤空流力计計部屋番"
)
_LANGUAGES = (
    *(Language("cp1252", 0, letters) for letters in _WESTERN),
    Language("cp1252", 4, "áðéíóúýþæö"),
    Language("cp1252", 2, "äöõüšž"),
    *(Language("cp1250", 2, letters) for letters in _CENTRAL),
    Language("cp1254", 2, "çğıİöşü"),
    *(Language("cp1257", 4, letters) for letters in ("ąčęėįšųūž", "āčēģīķļņšūž")),
    *(Language("iso8859_2", 4, letters) for letters in _CENTRAL[:3]),
    *(Language("cp850", 4, letters) for letters in _WESTERN),
    *(Language("cp852", 5, letters) for letters in _CENTRAL[:4]),
    *(Language("mac_roman", 5, letters) for letters in _WESTERN),
    Language("cp1251", 3, _RUSSIAN, "other"),
    Language("koi8_r", 6, _RUSSIAN, "other"),
    Language("cp866", 6, _RUSSIAN, "other"),
    Language("cp1253", 5, "αοτενιρσκπμυηςλίόάέδγήωχθύφώβξζψ", "other"),
    Language("cp1255", 7, "יוהלתרמאבשנעדםקחפכסטצןגזךףץ", "other"),
    Language("cp1256", 7, "اليمونرتبةدعسفهكقحأجطصشخىإزضذثغئءظآؤ", "other"),
    Language("gb18030", 3, _SENSING_IN_HAN, "wide"),
    Language("cp932", 3, _SENSING_IN_HAN, "wide"),
    Language("euc_jp", 7, _SENSING_IN_HAN, "wide"),
    Language("big5", 5, _SENSING_IN_HAN, "wide"),
    Language(
        "cp949",
        5,
        "온도습시간날짜일센서번호압력전기실내외거주방층값측정위치이름상태풍속수량대의을를에는다하가로지자사",
        "wide",
    ),
)
# Each of these standards lists its everyday characters first.
_EVERYDAY = {
    "gb18030": (b"\xb0\xa1", b"\xd7\xf9"),
    "cp932": (b"\x88\x9f", b"\x98\x72"),
    "euc_jp": (b"\xb0\xa1", b"\xcf\xd3"),
    "big5": (b"\xa4\x40", b"\xc6\x7e"),
    "cp949": (b"\xb0\xa1", b"\xc8\xfe"),
}
_USUAL_SIGNS = "°µ²³±€£§º·–—‘’“”„«»…×\xa0№℃％（）：，、。・　Ø"
_RARE_SIGNS = "½¼¾‰™®©¿¡ª¥¢•÷´"
# Where no language has them, though another code page has a letter that is at home there.
_MISPLACED = re.compile(
    r"[ìòù](?=[a-zà-ÿ])|à(?=[a-z]{2})|(?<![a-z])è(?=[a-z])|(?<![^\W\d_])[ßðьыъς]|[ςםןךףץة](?=\w)"
    r"|(?<=[a-ln-z])³|[²³](?=[a-zà-ÿ])|(?<![a-z])£(?=[a-z])|(?<=[a-z]{2})[º¿£¡]|º(?=[a-z]{2})"
    r"|ñ(?![aeiouáéíóú])|(?<![cs])œ(?![iu])|(?<=[a-z])([µ§]|°(?![cfk]\b))|(?<!\d)°(?=\d)"
)
# Bytes that are never the second of a character end a word, in all of these code pages.
_WORD = re.compile(rb"(?<![0-9@-~])[0-9@-~]*+[\x80-\xff][0-9@-~\x80-\xff]*")
_NUMBER = re.compile(rb"[.:]?[0-9][0-9.:]*")
_IN_A_NUMBER = re.compile(rb"0[\x80-\xff]+0")
_BETWEEN_NUMBERS = re.compile("0[°º±·–—’×\xa0：，、　年月日时時分号號楼階년월일시분층]0")
_WORD_BYTES = 48
# Two readings whose prices are closer than this cannot be told apart.
_DOUBT = 3
_ENOUGH_FOR_STATISTICS = 48


def words_in(line: bytes) -> list[bytes]:
    """Those that are not ASCII, with every number made 0, since its value tells nothing."""
    return [word[:_WORD_BYTES] for word in _WORD.findall(_NUMBER.sub(b"0", line))]


def likely_languages(words: Collection[bytes]) -> list[Language]:
    """None for noise, and several if they read differently and are about as likely."""
    prices = {
        language: language.rarity
        + sum(min(_price(word, language), _noise(word) + 12) for word in words)
        for language in _LANGUAGES
    }
    ranked = sorted(prices, key=prices.__getitem__)
    if prices[ranked[0]] >= sum(map(_noise, words)):
        return []
    sample = b" ".join(words)
    readings: dict[str, Language] = {}
    for language in ranked:
        if prices[language] < prices[ranked[0]] + _DOUBT:
            readings.setdefault(sample.decode(language.page, "replace"), language)
    rivals = list(readings.values())
    if rivals[1:] and _high_bytes(sample) >= _ENOUGH_FOR_STATISTICS:
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=[each.page for each in rivals]).best()
        return [each for each in rivals if best and each.page == best.encoding] or rivals
    return rivals


def is_stray(word: bytes, language: Language) -> bool:
    """Any byte is some character in a Latin code page, so only its place gives noise away."""
    is_wordless = not re.search(rb"[A-Za-z]", word)
    return language.script == "latin" and is_wordless and _price(word, language) > _noise(word)


def reads_better_as_utf8(line: bytes, language: Language) -> bool:
    """For a line that is valid UTF-8, which short Chinese words can be by chance."""
    if language.script != "wide":
        return True
    return any(
        _price(word, language) >= 5 * _high_bytes(word) and _is_usual(word.decode(errors="ignore"))
        for word in words_in(line)
    )


def _is_usual(word: str) -> bool:
    usual = "".join((_USUAL_SIGNS, *_WESTERN, *_CENTRAL, _RUSSIAN))
    return all(each.isascii() or each.lower() in usual or each >= "\u0800" for each in word)


def _high_bytes(data: bytes) -> int:
    return len(data) - len(data.decode("ascii", "ignore"))


def _noise(word: bytes) -> int:
    return 5 + 8 * _high_bytes(word)


@lru_cache(4096)
def _price(word: bytes, language: Language) -> float:
    text = word.decode(language.page, "replace")
    # A wide character may swallow an ASCII letter, which the other readings get for nothing.
    price = -4.0 * (len(word) - _high_bytes(word) - sum(each.isascii() for each in text))
    if _IN_A_NUMBER.fullmatch(word) and not _BETWEEN_NUMBERS.fullmatch(text):
        return _noise(word) + 1
    if language.script != "wide":
        price += 8 * len(_MISPLACED.findall(text.lower()))
    for before, each, after in zip(" " + text, text, text[1:] + " ", strict=False):
        if each.isascii():
            continue
        if each in _USUAL_SIGNS or each in _RARE_SIGNS:
            price += 4 if each == "°" else 6 if each in _USUAL_SIGNS else 11
            is_inside = before.isalpha() and after.isalpha() and language.script != "wide"
            price += 8 * (is_inside and each not in "’·–—\xa0´°")
        elif not each.isalpha():
            price += 24
        elif language.script == "wide":
            price += _wide_price(each, language) + 3 * (_is_plain(before) + _is_plain(after))
        else:
            price += _letter_price(before, each, after, language)
    return price


def _letter_price(before: str, letter: str, after: str, language: Language) -> float:
    rank = max(language.letters.find(letter), language.letters.find(letter.lower()))
    price = 8.0 * (letter.isupper() and before.islower())
    price += 6 * (letter.islower() and after.isupper())
    if not before.isalpha() and not after.isalpha():
        price += 4
    price += 5 * ("0" in (before, after) and not _is_plain(before) and not _is_plain(after))
    if language.script == "latin":
        is_among_accents = before.isalpha() and not before.isascii()
        crowding = is_among_accents * (2 if _is_plain(after) else 4)
        return price + (6 if rank >= 0 else 16 if letter in "ÿŸ" else 11) + crowding
    price += 8 * (_is_plain(before) + _is_plain(after))
    price += letter.isupper() * (1 if before.isalpha() else 2)
    return price + (3.5 + rank / 7 if rank >= 0 else 12)


def _wide_price(character: str, language: Language) -> float:
    name = unicodedata.name(character, "")
    if character in language.letters:
        return 7
    if name.startswith(("HIRAGANA", "KATAKANA")):
        return 8 if language.page in ("cp932", "euc_jp") else 16
    if name.startswith("HALFWIDTH KATAKANA"):
        return 8
    first, last = _EVERYDAY[language.page]
    code = character.encode(language.page, "replace")
    is_extension = language.page in ("gb18030", "cp949") and code[-1] < 0xA1
    return 13 if first <= code <= last and not is_extension else 20


def _is_plain(character: str) -> bool:
    return character.isascii() and character.isalpha()
