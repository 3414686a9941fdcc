"""What a column's heading, a channel's name or a file's name says that its readings are."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from jaxwdar.series.settings import POWER_UNITS
from jaxwdar.series.tables.units import find_unit, without_unit

# Grid import and export pass the connection. Use and generation lie behind it.
IMPORT, EXPORT, USE, GENERATION, NET = "import", "export", "use", "generation", "net"
BILLED = "billed"  # a channel named in the rows, as in a billing export, which counts energy
OUTWARD = (EXPORT, GENERATION)
DIRECTIONS = frozenset((IMPORT, EXPORT, USE, GENERATION, NET))


def _words(words: str, raw: str = "") -> re.Pattern[str]:
    """Whole words, also in camelCase. `*` stands for more letters, and `_` for a gap or none."""
    options = "|".join(words.split()).replace("*", "[a-z]*").replace("_", r"[\W_]?")
    whole = rf"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))(?i:{options})(?![a-z])(?<![A-Z](?=[A-Z]))"
    return re.compile(f"{raw}|{whole}" if raw else whole)


def _obis(quantities: str, tariff: str = r"\d+") -> str:
    """An IEC 62056 code such as 1-0:1.8.0*255."""
    code = rf"(?:{quantities})\.(?:[5789]|29)\.{tariff}"
    return rf"(?<![\d.])(?:1-\d+:|1\.\d\.)?{code}(?:[*.]255)?(?![\d.])"


# Words are without accents, and in the languages of Europe. Earlier kinds are looked for first.
_KINDS = {
    # Quantities that are never a load, wherever in a name they stand.
    "other": _words(
        """[km]?var?h? [km]?varh reacti[vf]* reattiv* reativ* reaktiv* blind* biern* jalov*
        indu[ck]tiv* capaciti[vf]* kapazitiv* apparent* aparente schein* volt volts voltage
        spannung* spanning tension tensione current amps frequen[cz]* temp temperatur* pf
        power_factor cos_phi cost costs coste costo cout kosten price preis prijs prix precio
        prezzo pris cena betrag montant importe importo eur gbp usd aud dkk sek nok chf pln pence
        cents? co2 carbon emissions? humidity irradiance pressure quality qualit[ae]* flag status
        estimated postcode zip duration capacity latitude longitude soc therms? ccf gallons?
        lit(?:re|er)s? gj mj btu self_consum* self_use* eigenverbrauch direktverbrauch autocons*
        batter* discharge wind_speed rain rainfall precipitation weather occupancy holiday
        zelfverbruik""",
        r"^(?i:unnamed)|[(\[](?i:v|kv|a|hz|%|°?[cf]|l|p)[)\]]|[$€£%]|°[CF]|(?<![A-Za-z\d])(?i:s?m3|ft3)\b|"
        + _obis(r"[3-9]|10|1[1-4]|[357][12]")
        + r"|\b[678]-\d:|\b0-\d:24\.|(?<![A-Za-z])R[ic]?[+-](?!\w)",
    ),
    "fuel": _words(
        """gas gaz erdgas gasverbrauch gasverbruik kaasu plyn water wasser* eau agua acqua vatten
        vand woda (?:district_)?heat(?!_pump) warmte *warme(?:menge)? chaleur fj[ae]rn?varme steam
        oil"""
    ),
    EXPORT: _words(
        """export* esporta* feed_in fed_in received to_(?:the_)?grid sold return* reverse surplus
        inje[ck]* inyec* injec* *einspeis* eingespeist* ruck(?:speis|liefer)* *teruglever*
        teruggeleverd invoeding immess* immission* cedut* vertid* excedent* saliente
        in(?:n|d)?matning udveksling leveret eksport* myynti oddan* oddanie wprowadz* dodavka
        pretok* betaplal* visszataplal* oddaja predaja εγχυση""",
        _obis("2|22|42|62") + r"|(?<![A-Za-z])[AP] ?-(?![\w ]*\w\w\w|\w)|(?<!\w)-[AP]\b",
    ),
    IMPORT: _words(
        """import(?:s|ed|ation|ad[ao]|at[ao]|ee?)? offtake delivered from_(?:the_)?grid purchased
        bought forward *bezug bezogen* *entnahme afname levering geleverd soutir* prelev* preliev*
        entrante uttag osto pobor pobran* odber* vetelez* prejem""",
        _obis("1|21|41|61") + r"|(?<![A-Za-z])[AP] ?\+|(?<!\w)\+[AP]\b",
    ),
    GENERATION: _words(
        """generat(?:ion|ed) genera[cz]i* generad[ao] produ[ckz]* prodott* *erzeug* *opwek*
        opgewekt solar* pv photovolta* fotovolta* yield *ertrag tuotanto vyroba termeles wytworz*
        proizvod* tootmine παραγωγη"""
    ),
    NET: _words("net netto? saldo", _obis("16")),
    USE: _words(
        """consum* consom* *usage used *verbrauch *verbruik *forbru[gk]* forbrukning kulutus
        zuzycie spotreba fogyasztas poraba potrosnja tarbimine paterins suvartoj* καταναλωση"""
    ),
    "tariff": _words(
        """tari[f]* taryf* *tarif rate (?:off|on|mid)_peak peak shoulder day night low high normal
        standard controlled(?:_load)? economy ht nt hp hc tag nacht dag dal piek laag hoog normaal
        jour nuit heures? pleines? creuses? punta llano valle ponta cheias? vazio fascia natt?
        dzien* noc* phase fase"""
    ),
    "register": _words("cumul* kumul* accumul* acumul* totali[sz]er index *stand today lifetime"),
    "extreme": _words("max maxim[ua]* minimum"),
    "total": _words("(?:grand_)?total[e]? sum summe gesamt* totaal"),
    "electric": _words(
        """ele[ck]tri* elec el strom stroom sahko power energ* *energie *leistung *arbeit vermogen
        puissance poten[czt]* effekt moc acti[vf][aeo]? actie(?:f|ve) attiva ativa aktiv* czynna
        real"""
    ),
    "load": _words("load demand[ae]? use last lastgang charge carga carico belasting p"),
    "value": _words(
        """values? read(?:ing)?s? quantity amount volumen? *wert *menge valeur valore? waarde
        v[ae]rdi varde wartosc hodnota arvo maara mangde lectura lettura leitura"""
    ),
    "filler": _words(
        """grid netz reseau rete red rede interval meter general supply average avg mean moyenne
        register per half hourly hour hh in of de du la del di da en por (?:[135]0|15|60)_min*"""
    ),
}
# Short codes, which could as well name meters. NEM12's suffixes are among them.
_CODES = {
    "other": _words(r"[qk]\d ri re r[1-4]"),
    EXPORT: _words(r"b\d as out lieferung abgabe"),
    IMPORT: _words(r"e\d ai ae"),
    GENERATION: _words("gg gen"),
    USE: _words("gc cl"),
    "tariff": _words(r"[tlfp]\d cl\d?"),
}
# Codes of import and export that only each other explain: AE is export beside Britain's AI, and
# "activa entrante" beside Spain's AS.
_PAIRS = (("e1", "b1"), ("e", "b"), ("ai", "ae"), ("ae", "as"), ("i", "e"), ("in", "out"))
_FEW = 6  # names, beyond which such a pair is two meters among many
_PARTS = re.compile(
    _obis(r"\d+", "[1-9]") + "|" + _obis("[246][12]") + r"|(?i:\b(?:e[2-9]|b[2-9]|cl)\b)"
)
_LETTERS = str.maketrans("łøæßđŁØÆ", "loasdLOA")


@dataclass(frozen=True)
class Label:
    """The meaning of a name such as "house1 export, night (kWh)"."""

    text: str
    name: str  # what is left without the known words: a meter's name, or nothing
    kinds: frozenset[str]
    unit: str | None

    @property
    def direction(self) -> str | None:
        return next((it for it in (EXPORT, IMPORT, GENERATION, NET, USE) if it in self.kinds), None)

    @property
    def assumed_unit(self) -> str:
        return self.unit or ("kWh" if BILLED in self.kinds else "kW")

    @property
    def is_other(self) -> bool:
        """Whether it is something else than active electrical power or energy."""
        return "other" in self.kinds

    @property
    def is_electrical(self) -> bool:
        return bool(self.unit or self.direction or self.kinds & {"electric", "load"})

    @property
    def is_known(self) -> bool:
        return self.is_electrical or bool(self.kinds & {"other", "tariff", "total"})


def folded(text: str) -> str:
    """Without accents, letter for letter."""
    return "".join(unicodedata.normalize("NFD", letter)[0] for letter in text.translate(_LETTERS))


@lru_cache(maxsize=4096)
def read_label(text: str, codes: bool = False) -> Label:
    """Understand a name. With `codes`, it is known to be a channel's, so B1 means export."""
    unit = find_unit(text)
    # The sign of "A- (kWh)" is no punctuation to be trimmed with the unit.
    bare = re.sub(r"^(?:-[AP]\b|[AP]-(?![^\W_]))", "export ", text)
    bare = without_unit(bare) if unit in POWER_UNITS else bare
    rest, kinds, fuel_end = folded(bare), set(), 0

    def remove(kind: str, pattern: re.Pattern[str]) -> int:
        nonlocal rest
        ends = [match.end() for match in pattern.finditer(rest)]
        rest = pattern.sub(lambda match: "\0" * len(match[0]), rest)
        kinds.update([kind] * len(ends))
        return max(ends, default=0)

    if _PARTS.search(rest):
        kinds.add("tariff")
    for kind, pattern in _KINDS.items():
        end = remove(kind, pattern)
        fuel_end = end if kind == "fuel" else fuel_end
    if codes:
        for kind, pattern in _CODES.items():
            remove(kind, pattern)
    elif kinds & {IMPORT, EXPORT, "electric"}:
        remove("tariff", _CODES["tariff"])
    # "house1 gas" is a house's gas, but "Gas station" and "Electric hot water" are loads.
    named_after = re.search(r"[^\W\d_]", rest[fuel_end:])
    if "fuel" in kinds and not named_after and not re.search(r"(?i)ele[ck]|controlled", text):
        kinds.add("other")
    if unit not in (None, "fraction", *POWER_UNITS) or re.search(r"(?i)(?:/|per) ?[km]wh", text):
        kinds.add("other")
    name = "".join(letter for letter, left in zip(bare, rest, strict=True) if left != "\0")
    name = re.sub(r"^[\W_]+|[\W_]+$", "", re.sub(r"[(\[][\W_]*[)\]]", "", name))
    if (
        "tariff" in kinds
        and kinds & {"electric", IMPORT, EXPORT, USE}
        and re.fullmatch(r"\d", name)
    ):
        name = ""  # the 2 of "Electricity 2 (normal tariff)"
    if re.fullmatch(r"(?i)(?:tari[f]*|rate|register)\W*\d", bare):
        name, kinds = "", kinds | {"tariff"}
    return Label(text, name, frozenset(kinds), unit if unit in POWER_UNITS else None)


def read_labels(texts: list[str], codes: bool = False) -> list[Label]:
    """Understand names that stand side by side, where one may explain another."""
    plain = [without_unit(text).strip().lower() for text in texts]
    spelled = dict(zip(texts, texts, strict=True))
    for inward, outward in _PAIRS if len(texts) <= _FEW and "b2" not in plain else ():
        if {inward, outward} <= set(plain):
            codes = True
            for code, word in ((inward, IMPORT), (outward, EXPORT)):
                text = texts[plain.index(code)]
                spelled[text] = f"{word} ({find_unit(text) or ''})"
    codes = codes or {"gc", "gg"} <= set(plain) or any("bezug" in text for text in plain)
    return [replace(read_label(spelled[text], codes), text=text) for text in texts]
