"""The ways to read numbers, money, measures and dates aloud.

The words come from Unicode's locale data (CLDR), through the libraries unicode-rbnf and Babel. The
language is the one whose number words the lexicon knows. Where there are several ways, all are
offered, and the recording decides.
"""

import re
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from itertools import islice, product

from babel import Locale, UnknownLocaleError
from babel.lists import format_list
from babel.numbers import NumberFormatError, get_currency_name, parse_decimal
from babel.units import format_unit
from unicode_rbnf import FormatPurpose, RbnfEngine
from unicode_rbnf.engine import RbnfError

from seqmodels.data.text.words import fold_word, split_words

Reading = tuple[str, ...]

MAX_READINGS, MAX_DIGITS = 32, 15
PROBES, FEWEST_KNOWN = (*range(13), 20, 30, 100), 3
YEARS, DAYS = range(1100, 2100), range(1, 32)
# What CLDR has no word for. Like every reading, these count only if the lexicon knows them.
SMALL_CHANGE, WHOLE_HOUR = ("cents", "cent", "pence"), ("o'clock",)
MEASURES = (
    *("percent", "permille", "degree", "celsius", "fahrenheit"),
    *("kilometer", "meter", "centimeter", "millimeter", "mile", "yard", "foot", "inch"),
    *("kilogram", "gram", "milligram", "pound", "ounce", "liter", "milliliter", "gallon"),
    *("year", "week", "hour", "minute", "second", "millisecond"),
    *("mile-per-hour", "kilometer-per-hour", "hertz", "kilohertz", "megabyte", "gigabyte"),
)

_NUMBER = re.compile(r"\d+(?:[.,]\d+)*")
_PARTS = re.compile(rf"{_NUMBER.pattern}|°?[^\W\d_]+(?:'[^\W\d_]+)*|\S")


def joined(parts: Sequence[Sequence[Reading]]) -> list[Reading]:
    """One reading of each part in a row. The first readings come first."""
    places = islice(product(*(range(len(part)) for part in parts)), 64 * MAX_READINGS)
    readings = (
        tuple(word for part, n in zip(parts, own, strict=True) for word in part[n])
        for own in sorted(places, key=sum)
    )
    return list(dict.fromkeys(readings))[:MAX_READINGS]


class Numerals:
    def __init__(self, language: str, known: Container[str]) -> None:
        self.language, self._known = language, known
        self._engine = RbnfEngine.for_language(language)
        try:
            self._locale = Locale.parse(language)
        except UnknownLocaleError:
            self._locale = Locale("root")

    @classmethod
    def known_to(cls, known: Container[str]) -> "Numerals | None":
        """Those of the language in which most small numbers are known words."""
        best, most = None, FEWEST_KNOWN - 1
        for language in sorted(RbnfEngine.get_supported_languages()):
            numerals = cls(language, known)
            count = sum(any(map(numerals._knows, numerals._spelled(n))) for n in PROBES)
            if count > most:
                best, most = numerals, count
            if most == len(PROBES):
                break
        return best

    def readings(self, word: str, magnitude: Reading = ()) -> list[Reading]:
        """Of a normalised word with digits or signs in it. A `magnitude`, such as "million", is
        the word after an amount of money."""
        if money := self._money(word, magnitude):
            return money
        parts, choices = _PARTS.findall(word), list[list[Reading]]()
        for before, part, after in zip(["", *parts], parts, [*parts[1:], ""], strict=False):
            if _NUMBER.fullmatch(part):
                is_whole_hour = (before, part) == (":", "00")
                others = [(), *self._all_known([WHOLE_HOUR])] if is_whole_hour else []
                choices.append(self._number(part) + others)
                if len(parts) == 2 and (inflected := self._inflected(part, after)):
                    return inflected
            elif part[-1].isalpha():
                measures = self.abbreviated(part) if before[-1:].isdigit() else []
                may_be_word = part in self._known or not measures
                choices.append([*measures, (part,)] if may_be_word else measures)
            elif part == "-" and not before:
                choices.append([reading[:1] for reading in self._spelled(-1)[:1]] + [()])
            elif signs := self.abbreviated(part):
                choices.append(signs)
        return [reading + magnitude for reading in joined(choices) if reading]

    def abbreviated(self, word: str) -> list[Reading]:
        """What a sign, or the short name of a measure, a month or a day, stands for."""
        return list(self._abbreviations.get(word, ()))

    def is_money(self, word: str) -> bool:
        return bool(self._money(word, ()))

    @cached_property
    def magnitudes(self) -> set[str]:
        large = (count * 1000**power for power in range(1, 5) for count in (1, 2))
        return {reading[-1] for number in large for reading in self._spelled(number)}

    def _number(self, written: str) -> list[Reading]:
        try:
            value = parse_decimal(written, self._locale, strict=not written.isdigit())
        except NumberFormatError:  # a date, a version, or another country's separators
            whole, *rest = re.split("[.,]", written)
            apart = joined([self._number(part) for part in (whole, *rest)])
            is_short = len(rest) == 1 and len(written) <= MAX_DIGITS
            return apart + (self._spelled(Decimal(f"{whole}.{rest[0]}")) if is_short else [])
        readings = self._spelled(value) if len(written) <= MAX_DIGITS else []
        if not written.isdigit():
            return readings or joined([self._number(part) for part in re.split("[.,]", written)])
        if len(written) == 4 and int(value) in YEARS:
            readings = self._spelled(value, FormatPurpose.YEAR) + readings
        if len(written) <= 2 and int(value) in DAYS:
            readings += self._all_known(self._spelled(value, FormatPurpose.ORDINAL))
        if len(written) in (3, 4) and written[-2] != "0":  # "room four fifteen"
            readings += joined([self._spelled(int(p))[:1] for p in (written[:-2], written[-2:])])
        for zero in self._zeros:
            digits = [[zero] if int(digit) == 0 else self._spelled(int(digit)) for digit in written]
            one_by_one = joined([own[:1] for own in digits])
            readings = one_by_one + readings if written[0] == "0" else readings + one_by_one
        return list(dict.fromkeys(readings))

    def _inflected(self, written: str, suffix: str) -> list[Reading]:
        """An ordinal such as "21st", or a plural such as "1960s"."""
        if not (written.isdigit() and suffix.isalpha() and len(written) <= MAX_DIGITS):
            return []
        ordinals = self._spelled(int(written), FormatPurpose.ORDINAL)
        if ordinals := [reading for reading in ordinals if reading[-1].endswith(suffix)]:
            return ordinals
        return self._all_known(
            (*reading[:-1], stem + suffix)
            for reading in (self._number(written)[:1] if written.endswith("0") else ())
            for stem in (reading[-1], reading[-1][:-1] + "ie")
        )

    def _money(self, word: str, magnitude: Reading) -> list[Reading]:
        amounts = _NUMBER.findall(word)
        if len(amounts) != 1 or not (names := self._currencies.get(_NUMBER.sub("", word))):
            return []
        amount = joined([self._number(amounts[0])[:4], [magnitude]])
        if magnitude or not (split := re.fullmatch(r"(.+)[.,](\d\d)", amounts[0])):
            return joined([amount, [*names, ()]])
        whole, cents = self._number(split[1])[:2], self._spelled(int(split[2]))[:1]
        if not int(split[2]):
            return joined([whole, [*names, ()]])
        change = [*self._all_known((name,) for name in SMALL_CHANGE), ()]
        both = joined([whole, names, [*self.abbreviated("&"), ()], cents, change])
        return [*both[:1], *joined([whole, cents]), *joined([cents, change[:-1]]), *both[1:]]

    def _spelled(
        self, value: int | Decimal, purpose: FormatPurpose = FormatPurpose.CARDINAL
    ) -> list[Reading]:
        """In each of the language's genders and cases, the usual one first."""
        names = [
            name
            for name, rules in self._engine.rulesets.items()
            if not rules.is_private and FormatPurpose.from_ruleset_name(name) == purpose
        ]
        try:
            found = self._engine.format_number(value, purpose, names)
        except (RbnfError, ValueError, ArithmeticError, RecursionError):
            return []
        texts = (found.text, *found.text_by_ruleset.values())
        return list(dict.fromkeys(filter(None, map(_words, texts))))

    @cached_property
    def _zeros(self) -> list[Reading]:
        """A year such as 1905 shows the other word for zero, if there is one."""
        in_years = [year[1:2] for year in self._spelled(1905, FormatPurpose.YEAR) if len(year) == 3]
        return self._all_known(in_years) + self._spelled(0)[:1]

    @cached_property
    def _currencies(self) -> dict[str, list[Reading]]:
        """By sign. People say one word of a name such as "US dollars"."""
        signs: dict[str, list[Reading]] = {}
        for code, sign in self._locale.currency_symbols.items():
            if sign != code:
                names = (get_currency_name(code, count, self._locale) for count in (2, 1))
                said = dict.fromkeys((word,) for name in names for word in _words(name)[::-1])
                signs[fold_word(sign)] = self._all_known(said)
        return signs

    @cached_property
    def _abbreviations(self) -> dict[str, dict[Reading, None]]:
        locale, pairs = self._locale, [("&", format_list(["", ""], locale=self._locale))]
        for measure, count in product(MEASURES, (2, 1)):
            with suppress(ValueError):  # the locale lacks it
                short, long = (
                    format_unit(count, measure, length, locale=locale).replace(str(count), "")
                    for length in ("short", "long")
                )
                pairs.append((short, long))
        for names in (locale.months["format"], locale.days["format"]):
            pairs += [(short, names["wide"][n]) for n, short in names["abbreviated"].items()]
        found: dict[str, dict[Reading, None]] = {}
        for short, long in pairs:
            if (reading := _words(long)) and self._knows(reading):
                found.setdefault(fold_word(short).strip().rstrip("."), {})[reading] = None
        return found | {sign: dict.fromkeys(own) for sign, own in self._currencies.items()}

    def _knows(self, reading: Reading) -> bool:
        return all(word in self._known for word in reading)

    def _all_known(self, readings: Iterable[Reading]) -> list[Reading]:
        return list(filter(self._knows, readings))


def _words(text: str) -> Reading:
    return split_words(text.replace("-", " "))
