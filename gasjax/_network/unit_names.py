"""The many ways in which people spell one unit."""

import re
import unicodedata
from functools import lru_cache

# For each word in the name of a unit, the other ways in which people write it.
_SYNONYMS = {
    "": "per of deg degree degrees usd eur gbp cad aud chf dollar dollars euro euros asl amsl msl",
    "m": "meter meters metre metres masl",
    "km": "kilometer kilometers kilometre kilometres kms",
    "cm": "centimeter centimeters centimetre centimetres",
    "mm": "millimeter millimeters millimetre millimetres",
    "um": "μm micron microns micrometer micrometers micrometre micrometres",
    "uin": "μin microinch microinches",
    "mi": "mile miles",
    "ft": "foot feet",
    "in": "inch inches ins",
    "s": "sec second seconds",
    "min": "minute minutes",
    "h": "hr hour hours",
    "d": "day days",
    "kg": "kilogram kilograms kgf",
    "t": "tonne tonnes",
    "lb": "lbs lbm pound pounds",
    "bar": "bars",
    "mbar": "millibar millibars",
    "pa": "pascal pascals",
    "kpa": "kilopascal kilopascals",
    "mpa": "megapascal megapascals",
    "upa": "μpa",
    "a": "abs absolute",
    "g": "gauge gage ü",
    "wc": "h2o water wg",
    "inwc": "inh2o iwc",
    "w": "watt watts",
    "kw": "kilowatt kilowatts",
    "mw": "megawatt megawatts",
    "hp": "horsepower bhp",
    "k": "kelvin",
    "c": "oc degc celsius centigrade",
    "f": "degf fahrenheit",
    "r": "degr rankine",
    "cp": "centipoise",
    "percent": "pct",
    "therm": "therms",
    "dth": "dekatherm dekatherms decatherm decatherms",
    "nm3": "ncm m3n",
    "sm3": "scm",
    "ksm3": "kscm e3m3",
    "mmscm": "mmsm3 e6m3",
    "scf": "cf",
    "mscf": "mcf",
    "mmscf": "mmcf",
    "bcf": "bscf",
    "fts": "fps",
    "th": "tph",
    "td": "tpd",
}
_WORDS = {other: word for word, others in _SYNONYMS.items() for other in others.split()}
# These are replaced after the words have been joined.
_COMPOUNDS = {
    r"^(1000|thousand|103)(?=[ns]m3)": "k",
    r"^(million|mio|106)(?=[ns]m3)": "mm",
    r"(?<=^mm)sm3": "scm",
    r"^(1000|thousand)(?=scf)": "m",
    r"^million(?=scf|btu)": "mm",
    r"^(m{0,2})cf(?=p?[hd]$)": r"\1scf",
    r"^bscf": "bcf",
    r"(?<=cf)p(?=[hd]$)": "",
    r"^s?cfm$": "scfmin",
    r"^(k?[ns])cm(?=[hd]$)": r"\1m3",
    r"(?<=^btu)ft3$": "scf",
    r"(?<=^psi)d$": "",
    r"^microin$": "uin",
    r"^(mole?|vol|volume)percent$|^percent(mol|vol)$": "percent",
}
_PHRASES = {
    r"^of$": "f",
    r"(?<![^_])(s|h|d)_1$": r"\1",
    r"(standard|std)_(cubic_met(er|re)s?|m3)": "sm3",
    r"normal_(cubic_met(er|re)s?|m3)|m3_n(?![^_])": "nm3",
    r"(standard_)?cu(bic)?_(feet|foot|ft)": "scf",
    r"cubic_met(er|re)s?": "m3",
}


def form(text: object) -> str:
    """Text without case and punctuation: "Flow max (kg/s)" is flow_max_kg_s."""
    plain = unicodedata.normalize("NFKC", str(text).replace("º", "°")).casefold()
    return re.sub(r"[\W_]+", "_", plain.replace("%", " percent ").replace("¢", " cent ")).strip("_")


@lru_cache(maxsize=4096)
def plain_name(text: str) -> str:
    """The same for all spellings of one unit: "MMcf/d" and "mmscf per day" are mmscfd."""
    text = form(text)
    for phrase, word in _PHRASES.items():
        text = re.sub(phrase, word, text)
    text = "".join(_WORDS.get(word, word) for word in text.split("_"))
    for pattern, replacement in _COMPOUNDS.items():
        text = re.sub(pattern, replacement, text)
    return text


def choice_behind(text: str) -> str:
    """For a unit of volume that has several meanings, the choice that its user has to make."""
    plain = plain_name(text)
    if re.fullmatch(r"m(s?cm|[ns]?m3)(s|h|d)?", plain):
        return (
            "is ambiguous, because m stands for a million or a thousand: write MMscm or kSm³ "
            "(at 15 °C), or MMNm³ or kNm³ (at 0 °C), as in MMscm/d"
        )
    if re.fullmatch(r"(k|1000|103|106|thousand|million|mio|mm)?(m3|cm)(s|min|h|d)?", plain):
        return (
            "does not say at what temperature the volume is measured: write Nm³ (0 °C) or Sm³ (15 °C) for m³"
        )
    return ""
