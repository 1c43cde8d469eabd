"""Which names in two sources mean the same place."""

import functools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from diffepi.data.vocabulary import fold
from diffepi.errors import InputError, suggest

# Names in use that ISO 3166 does not list.
_OTHER_NAMES = {
    "BN": "Brunei",
    "BQ": "Bonaire, Saint Eustatius and Saba|Caribbean Netherlands",
    "CD": "Democratic Republic of the Congo|Congo (Kinshasa)|DR Congo|DRC",
    "CG": "Congo (Brazzaville)",
    "CI": "Ivory Coast",
    "CN": "Mainland China",
    "CV": "Cape Verde",
    "FK": "Falkland Islands",
    "FM": "Micronesia",
    "FO": "Faeroe Islands",
    "GB": "UK|Great Britain",
    "GE": "Georgia (country)|Republic of Georgia",
    "KP": "Korea, North",
    "KR": "Korea, South|Republic of Korea|Korea|S. Korea",
    "MF": "Saint Martin",
    "MK": "Macedonia",
    "MM": "Burma|Myanmar (Burma)",
    "MO": "Macau",
    "MP": "Northern Mariana Islands (Commonwealth of the)",
    "PS": "Palestine|West Bank and Gaza|occupied Palestinian territory, including east Jerusalem",
    "RU": "Russia",
    "SX": "Sint Maarten",
    "SZ": "Swaziland",
    "TL": "Timor|East Timor",
    "TR": "Turkey",
    "US": "U.S.|U.S.A.",
    "VA": "Vatican|Vatican City|Holy See",
    "VI": "United States Virgin Islands|US Virgin Islands",
    "XK": "Kosovo",
    "US-DC": "Washington DC",
    "US-GA": "Georgia (state)|Georgia (US state)|Georgia (US)",
    "US-NY": "New York State",
    "US-WA": "Washington State",
}
# Listed as countries by some sources, and under their sovereign by others.
_TERRITORIES = frozenset(
    re.findall("..", "AIASAWBLBMBQCKCWFKFOGFGGGIGLGPGUHKIMJEKYMFMOMPMQMSNCPFPMPRRESHSXTCVGVIWFYT")
)
_KIND_OF_PLACE = re.compile(
    r"\b(autonomous|region|province|prefecture|county|parish|canton|state|of)\b", re.IGNORECASE
)
_CLEAR_MAJORITY = 0.75


class _Place(NamedTuple):
    meanings: frozenset[str]  # ISO codes: one, or a country and a US state, or none for any other place
    country: str | None
    spellings: tuple[
        str, str
    ]  # of its own name without its parents: as written, then without "County" and the like
    parents: tuple[str, ...]  # below the country


def _key(name: str) -> str:
    name = re.sub(r"\[\d+\]|\bthe\b", "", name.replace("_", " ").replace("&", "and"), flags=re.IGNORECASE)
    return fold(re.sub(r"\bst\b", "saint", name, flags=re.IGNORECASE))


@functools.cache
def _gazetteer() -> tuple[dict[str, str], dict[str, str]]:
    """ISO codes by name or code: of countries, and of US states and territories."""
    import pycountry

    countries, states = {}, {"virginislands": "VI"}
    for country in pycountry.countries:
        for field in ("alpha_2", "alpha_3", "name", "common_name", "official_name"):
            if name := getattr(country, field, None):
                countries[_key(name)] = country.alpha_2
    for state in pycountry.subdivisions.get(country_code="US") or ():
        short = state.code[3:]
        code = short if short in _TERRITORIES else state.code
        states |= dict.fromkeys(map(_key, (state.name, state.code, short)), code)
    for code, names in _OTHER_NAMES.items():
        (states if "-" in code else countries).update(dict.fromkeys(map(_key, names.split("|")), code))
    return countries, states


@functools.cache
def _provinces() -> frozenset[str]:
    import pycountry

    return frozenset(fold(province.name) for province in pycountry.subdivisions)


def is_place(name: str, *, any_province: bool = False) -> bool:
    """Whether this is the name of a country or US state. Codes do not count."""
    key = _key(name)
    known = any(key in names for names in _gazetteer()) or (any_province and key in _provinces())
    return len(key) > 3 and known


def _identify(names: Sequence[str]) -> list[_Place]:
    """Each name in the light of the others: among US states, Georgia and CA are states."""
    countries, states = _gazetteer()
    keys = [_key(name) for name in names]
    lists = [
        known
        for known, other in ((countries, states), (states, countries))
        if any(_only_in(known, other, key) for key in keys)
    ]
    lists = lists or [countries, states]
    # NL is not the Netherlands among the provinces of Canada.
    codes = [key for key in keys if len(key) <= 3]
    codes_count = sum(any(key in known for known in lists) for key in codes) >= _CLEAR_MAJORITY * len(codes)
    places = []
    for name, key in zip(names, keys, strict=True):
        meanings = frozenset(known[key] for known in lists if key in known and (codes_count or len(key) > 3))
        places.append(_Place(meanings, None, (key, key), ()) if meanings else _identify_part(name))
    return places


def _only_in(known: Mapping[str, str], other: Mapping[str, str], key: str) -> bool:
    return key in known and key not in other


def _identify_part(name: str) -> _Place:
    """A place such as "Hubei, China" or "Cook, Illinois, US"."""
    countries, states = _gazetteer()
    parts, country = name.split(", "), None
    for cut in range(1, len(parts)):
        tail = _key(", ".join(parts[cut:]))
        if _only_in(countries, states, tail):
            parts, country = parts[:cut], countries[tail]
            break
    whole = _key(", ".join(parts))
    code = (
        states.get(whole) if country == "US" else countries.get(whole) if country and len(whole) > 3 else None
    )
    if code and (country == "US" or code in _TERRITORIES):
        return _Place(frozenset([code]), country, (whole, whole), ())
    parents = tuple(states.get(key, key) for key in map(_key, parts[1:]))
    # Signs tell places apart where letters do not: "A+" is not "A-".
    own = _key(parts[0]) + "".join(re.findall(r"[+<>=]|-$", parts[0]))
    bare = _KIND_OF_PLACE.sub("", parts[0])
    return _Place(
        frozenset(), country, (own, _key(bare) if bare != parts[0] and bare.strip(" ()") else own), parents
    )


def candidates(
    wanted: Sequence[str],
    known: Sequence[str],
    *,
    chosen: bool,
    aliases: Mapping[int, Sequence[str]] | None = None,
) -> list[list[int]]:
    """For each wanted name, the known ones that fit it best. More than one is no match.

    A name that may be a country or a state joins only its like, unless the user has `chosen` it from the known.
    """
    if list(wanted) == list(known):
        return [[i] for i in range(len(known))]
    places = _identify(known)
    by_name, by_meaning, by_spelling = (
        {name: i for i, name in enumerate(known)},
        defaultdict(list),
        defaultdict(list),
    )
    for i, place in enumerate(places):
        for meaning in place.meanings:
            by_meaning[meaning].append(i)
        for spelling in {*place.spellings, *map(_key, (aliases or {}).get(i, ()))}:
            by_spelling[spelling].append(i)

    def fitting(name: str, place: _Place) -> list[int]:
        meant = [i for meaning in sorted(place.meanings) for i in by_meaning[meaning]]
        found = [i for i in dict.fromkeys(meant) if chosen or places[i].meanings == place.meanings]
        if not found:
            alike = dict.fromkeys(i for spelling in place.spellings for i in by_spelling[spelling])
            found = [i for i in alike if _compatible(place, places[i], chosen)]
        if by_name.get(name) in found:
            return [by_name[name]]
        ranks = [(len(places[i].parents), places[i].spellings[0] != place.spellings[0]) for i in found]
        return [i for i, rank in zip(found, ranks, strict=True) if rank == min(ranks)]

    return [fitting(name, place) for name, place in zip(wanted, _identify(wanted), strict=True)]


def _compatible(one: _Place, other: _Place, chosen: bool) -> bool:
    """Whether two places that share a spelling can be the same."""
    if one.meanings and other.meanings:
        return False
    if one.meanings or other.meanings:
        # A country is not the province that has its name, but a code that one side could not place is itself.
        unplaced = other if one.meanings else one
        return (
            (not (unplaced.country or unplaced.parents)
            and one.spellings[0] == other.spellings[0])
            or (chosen and one.spellings[0] not in other.spellings)
        )
    same_country = not (one.country and other.country) or one.country == other.country
    return same_country and (not (one.parents and other.parents) or one.parents == other.parents)


def why_unmatched(name: str, fits: Sequence[int], known: Sequence[str]) -> str:
    """A sentence on what to write in place of a name that matched no region, or several."""
    if fits:
        return f"It may be {' or '.join(repr(known[i]) for i in fits[:5])}: write the name in full."
    if _key(name.split(", ")[0]) in ("georgia", "ga") and any(
        "georgia" in fold(other) or other == "GA" for other in known
    ):
        return "The state and the country are kept apart: write 'Georgia, US' or 'Georgia (country)'."
    hint = suggest(name, known)
    if not hint.endswith("?"):
        # "Hubie" is far from "Hubei, China", and "New Yrok" from "NY".
        states = {code: key for key, code in _gazetteer()[1].items() if len(key) > 4}
        spelt = {states.get(f"US-{other}", other.split(", ")[0]): other for other in known}
        if nearest := re.fullmatch(r"Did you mean '(.*)'\?", suggest(name, spelt)):
            return f"Did you mean '{spelt[nearest[1]]}'?"
    return hint


def find_regions(
    wanted: Sequence[str],
    known: Sequence[str],
    full_names: Sequence[str] | None = None,
    aliases: Mapping[int, Sequence[str]] | None = None,
) -> list[int]:
    """The position of each wanted region among the known. One that is not there is an InputError."""
    positions, found = {name: i for i, name in enumerate(known)}, []
    for name in wanted:
        fits = (
            [positions[name]]
            if name in positions
            else candidates([name], full_names or known, chosen=True, aliases=aliases)[0]
        )
        if len(fits) != 1:
            raise InputError(f"There is no region '{name}'. {why_unmatched(name, fits, known)}")
        found += fits
    return found
