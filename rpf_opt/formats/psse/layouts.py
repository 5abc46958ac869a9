"""The sections of a `.raw` file and their fields, by revision. The names are those of `.rawx`.

A layout lists the fields of one line, separated by spaces, in this notation:

    name            a required number
    name=default    an optional one
    name$           text
    name#           a whole number
    name?           a flag, 0 or 1
    -               a field that we do not read
    ...             any number of further fields, which we do not read
"""

Layout = list[str]  # the fields of each line of a record

# The fields of a transformer that give its windings' buses, and its pairs of windings.
WINDING_BUS_FIELDS = {1: "ibus", 2: "jbus", 3: "kbus"}
WINDING_PAIRS = ("1_2", "2_3", "3_1")

_SECTIONS_AFTER_DC = ("impcor", "ntermdc", "msline", "zone", "iatrans", "owner", "facts")
# Patterns for each section's title in the comments between sections, without spaces and hyphens.
SECTION_TITLES = {
    "bus": "BUS",
    "load": "LOAD",
    "fixshunt": "FIXED(BUS)?SHUNT",
    "generator": "GENERATOR",
    "acline": "(NONTRANSFORMER)?BRANCH",
    "sysswd": "SYSTEMSWITCHINGDEVICE",
    "transformer": "TRANSFORMER",
    "area": "AREA(INTERCHANGE)?",
    "twotermdc": "TWOTERMINALDC.*",
    "vscdc": "(VSC|VOLTAGESOURCECONVERTER).*",
    "impcor": "(TRANSFORMER)?IMPEDANCECORRECTION.*",
    "ntermdc": "MULTITERMINALDC.*",
    "msline": "MULTISECTIONLINE.*",
    "zone": "ZONE",
    "iatrans": "INTERAREATRANSFER",
    "owner": "OWNER",
    "facts": "FACTS.*",
    "swshunt": "SWITCHEDSHUNT",
    "gne": "GNE.*",
    "indmach": "INDUCTIONMACHINE",
    "sub": "SUBSTATION",
}


def sections(revision: int) -> list[str]:
    """Return the sections in the order in which a file of this revision has them."""
    middle = ["generator", "acline"]
    if revision >= 34:
        middle.append("sysswd")
    middle += ["transformer", "area", "twotermdc", "vscdc"]
    if revision <= 30:
        return ["bus", "load", *middle, "swshunt", *_SECTIONS_AFTER_DC]
    return [
        "bus",
        "load",
        "fixshunt",
        *middle,
        *_SECTIONS_AFTER_DC,
        "swshunt",
        "gne",
        "indmach",
        "sub",
    ]


def layouts(revision: int) -> dict[str, Layout]:
    """Return each section's layout.

    The transformer's is that of three windings. With two, it has no fifth line, and its fourth
    line is shorter.
    """

    def since(first: int, fields: str, before: str = "") -> str:
        """Return `fields` from revision `first` on, and `before` for earlier revisions."""
        return fields if revision >= first else before

    def rates(prefix: str) -> str:
        return f"{prefix}rate1=0 {prefix}rate2=0 {prefix}rate3=0 {since(34, '- ' * 9)}"

    def winding(k: int) -> str:
        control = f"cod{k}#=0 - {since(35, '-')} - - - - - tab{k}#=0 ..."
        return f"windv{k}=0 nomv{k}=0 ang{k}=0 {rates(f'wdg{k}')} {control}"

    def converter(k: int) -> str:
        losses = f"aloss{k}=0 bloss{k}=0 minloss{k}=0"
        head = f"ibus{k}# type{k}# mode{k}#=1 dcset{k}=0 acset{k}=1"
        return f"{head} {losses} - - - maxq{k}=9999 minq{k}=-9999 vsreg{k}#=0 ..."

    bus = since(31, "area#=1 zone#=1 - vm=1 va=0", "gl=0 bl=0 area#=1 zone#=1 vm=1 va=0 -")
    powers = "pl=0 ql=0 ip=0 iq=0 yp=0 yq=0 - - - dgenp=0 dgenq=0 dgenm=0 -"
    machine = f"pg=0 qg=0 qt=9999 qb=-9999 vs=1 ireg#=0 {since(35, '-')} mbase=0 - - - - -"
    line = f"rpu=0 xpu bpu=0 {since(34, 'name$=')} {rates('')} gi=0 bi=0 gj=0 bj=0"
    shunt = f"{since(35, '-')} modsw#=1 {since(32, 'adjm?=0 stat?=1')} vswhi=1 vswlo=1 swreg#=0"
    pairs = (f"r{ij}=0 x{ij}=0 sbase{ij}=0" for ij in WINDING_PAIRS)
    return {
        "bus": [f"ibus# name$= baskv=0 ide#=1 {bus} {since(31, 'nvhi=1.1 nvlo=0.9 - -')}"],
        "load": [f"ibus# - stat?=1 area#=1 zone#=1 {powers}"],
        "fixshunt": ["ibus# - stat?=1 gl=0 bl=0"],
        "generator": [
            f"ibus# machid$=1 {machine} stat?=1 - pt=9999 pb=-9999 {since(35, '-')} "
            f"{'- ' * 8} wmod#=0 wpf=1 ..."
        ],
        "acline": [f"ibus# jbus# ckt$=1 {line} stat?=1 ..."],
        "sysswd": [f"ibus# jbus# ckt$=1 xpu=0.0001 {rates('')} stat#=1 - - - name$="],
        "transformer": [
            "ibus# jbus# kbus#=0 ckt$=1 cw#=1 cz#=1 cm#=1 mag1=0 mag2=0 - name$= stat#=1 ...",
            f"{' '.join(pairs)} vmstar=1 anstar=0",
            *map(winding, (1, 2, 3)),
        ],
        "area": ["iarea# - - - -"],
        "twotermdc": [
            "name$ mdc#=0 rdc=0 setvl=0 vschd=0 - rcomp=0 ...",
            "ipr# ...",
            "ipi# ...",
        ],
        "vscdc": ["name$ mdc#=1 rdc=0 ...", converter(1), converter(2)],
        "impcor": ["itable# ..."],
        "ntermdc": ["name$ nconv# ndcbs# ndcln# mdc#=0 ..."],
        "msline": ["ibus# jbus# id$=& ..."],
        "zone": ["izone# -"],
        "iatrans": ["arfrom# arto# - -"],
        "owner": ["iowner# -"],
        "facts": ["name$ ibus# jbus#=0 mode#=1 ..."],
        "swshunt": [f"ibus# {shunt} {since(35, '-')} {since(30, 'rmpct=100')} - binit=0 ..."],
        "gne": ["name$ ..."],
        "indmach": ["ibus# - stat?=1 ..."],
    }
