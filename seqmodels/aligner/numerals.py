"""Verbalisation of numbers, amounts of money, units and dates, for text normalisation.

The words come from Unicode's locale data (CLDR), through unicode-rbnf and Babel. The language is
the stated one, or else the one whose number words are in the lexicon. A reading is one way to say
an expression, as a tuple of words. All likely readings are returned, and the alignment chooses
among them.
"""

import re
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cache, cached_property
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
PROBES, MIN_KNOWN_PROBES = (*range(13), 20, 30, 100), 3  # numbers that identify the language
MIN_CLUES, MIN_CLUE_LETTERS = 2, 3  # words that identify it in a lexicon with few numbers
YEARS, DAYS = range(1100, 2100), range(1, 32)
# English words that CLDR lacks. They are used only if they are in the lexicon.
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


def combine(parts: Sequence[Sequence[Reading]]) -> list[Reading]:
    """Return the word sequences formed by concatenating one alternative from each part.

    Combinations of earlier alternatives come first, and at most `MAX_READINGS` are returned.
    """
    choices = islice(product(*(range(len(part)) for part in parts)), 64 * MAX_READINGS)
    readings = (
        tuple(word for part, n in zip(parts, choice, strict=True) for word in part[n])
        for choice in sorted(choices, key=sum)
    )
    return list(dict.fromkeys(readings))[:MAX_READINGS]


class Numerals:
    """A converter of written numbers, currency amounts and abbreviations to spoken words.

    Args:
        language: A CLDR language code.
        known: The words of the lexicon.
    """

    def __init__(self, language: str, known: Container[str]) -> None:
        self.language, self._known = language, known
        self._engine = RbnfEngine.for_language(language)
        self._locale = _locale_of(language)

    @classmethod
    def for_language(cls, language: str, known: Container[str]) -> "Numerals | None":
        """Return a number-to-words converter for a language code, or None if CLDR has no rules."""
        language = "no" if language == "nb" else language
        return cls(language, known) if language in RbnfEngine.get_supported_languages() else None

    @classmethod
    def for_lexicon(cls, known: Container[str]) -> "Numerals | None":
        """Return a number-to-words converter for the language of a lexicon's words, `known`.

        That language has the most words for small numbers (0 to 12, 20, 30, 100) in the lexicon.
        If none has `MIN_KNOWN_PROBES` of them there, conjunctions and the names of months and days
        count too. The result is None if these do not identify a language either.
        """

        def count(probes: Iterable[list[Reading]]) -> int:
            return sum(any(all(word in known for word in r) for r in forms) for forms in probes)

        languages = sorted(RbnfEngine.get_supported_languages())
        for probes_of, least in ((_small_numbers, MIN_KNOWN_PROBES), (_common_words, MIN_CLUES)):
            best, most = None, least - 1
            for language in languages:
                if (n_known := count(probes_of(language))) > most:
                    best, most = language, n_known
                if most >= len(PROBES):
                    break
            if best:
                return cls(best, known)
        return None

    def readings(self, word: str) -> list[Reading]:
        """Return the word sequences that may be spoken for a written form like "21st" or "5km"."""
        if money := self.money(word):
            return money
        parts, choices = _PARTS.findall(word), list[list[Reading]]()
        for before, part, after in zip(["", *parts], parts, [*parts[1:], ""], strict=False):
            if _NUMBER.fullmatch(part):
                is_whole_hour = (before, part) == (":", "00")
                others = [(), *self._filter_known([WHOLE_HOUR])] if is_whole_hour else []
                is_quantity = ":" in (before, after) or bool(self.abbreviated(after))
                choices.append(self._number(part, is_quantity) + others)
                if len(parts) == 2 and (inflected := self._inflected(part, after)):
                    return inflected
            elif part[-1].isalpha():
                measures = self.abbreviated(part) if before[-1:].isdigit() else []
                may_be_word = part in self._known or not measures
                choices.append([*measures, (part,)] if may_be_word else measures)
            elif part == "-" and not before:
                choices.append([reading[:1] for reading in self._spell_out(-1)[:1]] + [()])
            elif signs := self.abbreviated(part):
                choices.append(signs)
        return [reading for reading in combine(choices) if reading]

    def abbreviated(self, word: str) -> list[Reading]:
        """Return the expansions of a symbol or an abbreviated unit, month or weekday, if any."""
        return list(self._abbreviations.get(word, ()))

    @cached_property
    def magnitudes(self) -> set[str]:
        """The language's words for powers of a thousand, such as "thousand" and "million"."""
        large = (count * 1000**power for power in range(1, 5) for count in (1, 2))
        return {reading[-1] for number in large for reading in self._spell_out(number)}

    def _number(self, written: str, is_quantity: bool = False) -> list[Reading]:
        """Return the ways to say a number: as a cardinal, year, ordinal, or digit by digit.

        A quantity, such as a price or a distance, is never an ordinal. Single digits are read only
        in what may be a code: after a leading zero, or in a longer number that is not round.
        """
        try:
            value = parse_decimal(written, self._locale, strict=not written.isdigit())
        except NumberFormatError:  # a date, a version, or another country's separators
            whole, *rest = re.split("[.,]", written)
            apart = combine([self._number(part) for part in (whole, *rest)])
            is_short = len(rest) == 1 and len(written) <= MAX_DIGITS
            return apart + (self._spell_out(Decimal(f"{whole}.{rest[0]}")) if is_short else [])
        readings = self._spell_out(value) if len(written) <= MAX_DIGITS else []
        if not written.isdigit():
            return readings or combine([self._number(part) for part in re.split("[.,]", written)])
        if len(written) == 4 and int(value) in YEARS:
            readings = self._spell_out(value, FormatPurpose.YEAR) + readings
        if len(written) <= 2 and int(value) in DAYS and not is_quantity:
            readings += self._filter_known(self._spell_out(value, FormatPurpose.ORDINAL))
        if len(written) in (3, 4) and written[-2] != "0":  # "room four fifteen"
            readings += combine([self._spell_out(int(p))[:1] for p in (written[:-2], written[-2:])])
        is_round = len(written) <= 2 or len(written.rstrip("0")) == 1
        is_code = written[0] == "0" or not (is_round or is_quantity)
        for zero in self._zeros if is_code or not readings else ():
            digits = [[zero] if int(d) == 0 else self._spell_out(int(d)) for d in written]
            one_by_one = combine([forms[:1] for forms in digits])
            readings = one_by_one + readings if written[0] == "0" else readings + one_by_one
        return list(dict.fromkeys(readings))

    def _inflected(self, written: str, suffix: str) -> list[Reading]:
        """Return the ways to say a suffixed number: an ordinal ("21st") or plural ("1960s")."""
        if not (written.isdigit() and suffix.isalpha() and len(written) <= MAX_DIGITS):
            return []
        ordinals = self._spell_out(int(written), FormatPurpose.ORDINAL)
        if ordinals := [reading for reading in ordinals if reading[-1].endswith(suffix)]:
            return ordinals
        return self._filter_known(
            (*reading[:-1], stem + suffix)
            for reading in (self._number(written)[:1] if written.endswith("0") else ())
            for stem in (reading[-1], reading[-1][:-1] + "ie")
        )

    def money(self, word: str, magnitude: Reading = ()) -> list[Reading]:
        """Return the ways to say an amount such as `$5.20`, or [] if `word` is not an amount.

        `magnitude` is a word such as "million" that follows the amount.
        """
        amounts = _NUMBER.findall(word)
        if len(amounts) != 1 or not (names := self._currencies.get(_NUMBER.sub("", word))):
            return []
        amount = combine([self._number(amounts[0], is_quantity=True)[:4], [magnitude]])
        if magnitude or not (split := re.fullmatch(r"(.+)[.,](\d\d)", amounts[0])):
            return combine([amount, [*names, ()]])
        whole = self._number(split[1], is_quantity=True)[:2]
        cents = self._spell_out(int(split[2]))[:1]
        if not int(split[2]):
            return combine([whole, [*names, ()]])
        change = [*self._filter_known((name,) for name in SMALL_CHANGE), ()]
        both = combine([whole, names, [*self.abbreviated("&"), ()], cents, change])
        only_cents = [] if split[1].strip("0") else combine([cents, change[:-1]])
        return [*only_cents, *both[:1], *combine([whole, cents]), *both[1:]]

    def _spell_out(
        self, value: int | Decimal, purpose: FormatPurpose = FormatPurpose.CARDINAL
    ) -> list[Reading]:
        """Return a number in words, in each grammatical gender and case, the usual form first."""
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
        """The words for the digit 0, including any used in years, like "oh" in 1905."""
        years = self._spell_out(1905, FormatPurpose.YEAR)
        in_years = [year[1:2] for year in years if len(year) == 3]
        return self._filter_known(in_years) + self._spell_out(0)[:1]

    @cached_property
    def _currencies(self) -> dict[str, list[Reading]]:
        """The spoken names of each currency symbol, as single words: "dollars" for "US dollars"."""
        signs: dict[str, list[Reading]] = {}
        for code, sign in self._locale.currency_symbols.items():
            if sign != code:
                names = (get_currency_name(code, count, self._locale) for count in (2, 1))
                words = dict.fromkeys((word,) for name in names for word in _words(name)[::-1])
                signs[fold_word(sign)] = self._filter_known(words)
        return signs

    @cached_property
    def _abbreviations(self) -> dict[str, dict[Reading, None]]:
        """The spoken forms, in lexicon words, of symbols and abbreviations like "%" and "km"."""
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
            if (reading := _words(long)) and self._is_known(reading):
                found.setdefault(fold_word(short).strip().rstrip("."), {})[reading] = None
        return found | {sign: dict.fromkeys(forms) for sign, forms in self._currencies.items()}

    def _is_known(self, reading: Reading) -> bool:
        return all(word in self._known for word in reading)

    def _filter_known(self, readings: Iterable[Reading]) -> list[Reading]:
        return list(filter(self._is_known, readings))


def _locale_of(language: str) -> Locale:
    try:
        return Locale.parse(language)
    except UnknownLocaleError:
        return Locale("root")


@cache
def _small_numbers(language: str) -> list[list[Reading]]:
    numerals = Numerals(language, ())
    return [numerals._spell_out(number) for number in PROBES]


@cache
def _common_words(language: str) -> list[list[Reading]]:
    """Return a language's small numbers, conjunctions, months and days, except very short ones."""
    locale = _locale_of(language)
    lists = (locale.list_patterns.get(style, {}).get("2", "") for style in ("standard", "or"))
    texts = [pattern.format("", "") for pattern in lists]
    texts += [*locale.months["format"]["wide"].values(), *locale.days["format"]["wide"].values()]
    found = {*map(_words, texts), *(form for forms in _small_numbers(language) for form in forms)}
    return [[reading] for reading in found if len("".join(reading)) >= MIN_CLUE_LETTERS]


def _words(text: str) -> Reading:
    return split_words(text.replace("-", " "))
