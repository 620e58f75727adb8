"""The field's words for tables, columns and cells. To teach the readers another, add it here.

A phrase is a set of words, in any order. `a|b` is either word, and `a?` may be left out. Every key of the
network file is a phrase without being listed.
"""

from typing import Any

from gasjax._network.components import COMPONENTS, OTHER_NAMES
from gasjax._network.schema import ARC_TABLES
from gasjax._physics.gas import AIR_MOLAR_MASS

# What is written apart or together, as it stands after `unit_names.form`.
COMPOUNDS = {
    "set_point": "setpoint",
    "off_take": "offtake",
    "send_out": "sendout",
    "horse_power": "horsepower",
    "i_d": "id",
    "o_d": "od",
    "m_a_o_p": "maop",
    "([pq])(min|max)": r"\2_\3",
    "(min|max)(p|q|pressure|ratio|flow|power)": r"\2_\3",
    "(from|to)(node)": r"\2_\3",
    "(node|pipe)(id|name|1|2)": r"\2_\3",
    "d_p": "dp",
    "inservice": "in_service",
    "flowrate": "flow",
    "y_n|yes_no|1_0|0_1|true_false|a_s_l": "",
    "(?:standard|std)_density_kg_m3": "density_kg_sm3",
    "density_(kg_[ns]m3|lb_scf)": r"normal_density_\2",
}

# The word that the phrases use, and the others that mean the same.
SYNONYMS = {
    "min": "minimum minimal lowest least lower low",
    "max": "maximum maximal highest greatest upper high",
    "pressure": "pressures press pres p",
    "flow": "flows q throughput volume volumes quantity nomination nominations",
    "height": "heights elevation elevations elev altitude alt",
    "length": "lengths len distance",
    "diameter": "diameters dia diam",
    "inner": "inside internal int",
    "outer": "outside external ext",
    "temperature": "temperatures temp",
    "efficiency": "eff",
    "velocity": "vel",
    "inlet": "suction suct upstream intake",
    "outlet": "discharge disch downstream",
    "setpoint": "set fixed held controlled regulated specified",
    "supply": "supplies receipt receipts production inflow entry entries feed",
    "demand": "demands delivery deliveries offtake offtakes consumption withdrawal withdrawals outflow "
    "load loads exit exits sendout usage",
    "node": "nodes junction junctions jct point points location locations bus",
    "pipe": "pipes pipeline pipelines line lines segment segments section sections",
    "station": "stations compressor compressors cs",
    "valve": "valves",
    "regulator": "regulators prv prvs prs",
    "id": "identifier code tag number no nr num",
    "name": "label",
    "price": "prices cost costs tariff",
    "calorific": "heating heat",
    "hydrogen": "h2",
    "mole": "mol",
    "latitude": "lat",
    "longitude": "lon long lng",
    "coordinate": "coord",
    "coefficient": "coeff",
}

# Words that change no meaning, anywhere or in one table.
FILLERS = (
    "the of at gas op oper operating allowable allowed permitted limit bound value rate deg degrees decimal"
)
NOUNS = {
    "nodes": "node",
    "pipes": "pipe",
    "stations": "station",
    "valves": "valve",
    "control_valves": "regulator control valve",
    "short_pipes": "short pipe",
    "resistors": "resistor",
    "machines": "machine",
    "drives": "drive",
    "gas": "average avg mean flowing",
}

# Each table's other names. A word of TABLE_FILLERS may stand beside them.
TABLE_NAMES = {
    "nodes": "node",
    "pipes": "pipe, mains",
    "stations": "station, compression station?, booster|boosters station?",
    "control_valves": "pressure? regulator station?, pressure? control valve, "
    "pressure? reducing valve|station, pressure? regulating|reduction station, governors",
    "valves": "block|isolation|mainline? valve",
    "short_pipes": "short pipe",
    "gas": "gas|fluid, gas|fluid properties|property|props|quality|parameters|spec",
    "analysis": "gas|fluid? composition|analysis|components",
    "network": "settings|options|parameters|general|assumptions",
    "supplies": "supply|sources node?",
    "demands": "demand|sinks|customers|consumers node?",
    "balance": "supply demand, flow",
    "edges": "edges|edge|arcs|branches|links|connections",
}
# The column that tells the kinds of arc apart in a table of edges.
KIND_COLUMNS = ("kind", "type", "table", "element", "edge_type", "arc_type", "element_type")
# A sheet with one of these words in its name may hold a part of the network, unless it is such a record.
TOPICS = (
    "node pipe station valve regulator supply demand flow pressure gas customer customers consumers "
    "storage machine machines drive drives curve curves limits constraints contracts capacity capacities peak"
)
RECORDS = "result results output outputs notes readme old backup archive history measurements readings"
TABLE_FILLERS = "data list table sheet info input inputs details network and tbl"

_REGULATING = ("stations", "control_valves")
_ELEMENTS = ("nodes", *ARC_TABLES, "machines", "drives")
_END = "node? id|name?"
# What laboratories call the alkanes. All that is heavier than pentane counts as hexane.
_IN_ANALYSES = {
    "methane": "c1",
    "ethane": "c2",
    "propane": "c3",
    "butane": "c4 n_c4 nc4 normal_butane",
    "isobutane": "i_c4 ic4",
    "pentane": "c5 n_c5 nc5 normal_pentane",
    "isopentane": "i_c5 ic5",
    "hexane": "c6 c6_plus hexanes_plus hexane_plus",
}

# (tables, key, phrases[, scale]). A cell is multiplied by the scale; for a flag, -1 means the opposite.
# A key that begins with ~ is no key of the network file: the reader works it into one.
COLUMNS: tuple[tuple[Any, ...], ...] = (
    (_ELEMENTS, "~name", "name"),
    (("nodes",), "id", "supply|demand|meter? node, station|meter|site id|name?"),
    (("pipes",), "id", "pipe"),
    (("stations",), "id", "station, unit"),
    (("valves", "control_valves"), "id", "control? valve, regulator"),
    (("machines",), "station", "station id|name?"),
    (ARC_TABLES, "from", f"from|fr|inlet|start|begin|source|origin {_END}, node 1|a|in"),
    (ARC_TABLES, "to", f"to|outlet|end|destination|dest|sink|target {_END}, node 2|b|out"),
    (ARC_TABLES, "in_service", "service, active, enabled, online, available, in use|operation"),
    (ARC_TABLES, "in_service", "out service, outage, offline, disabled", -1),
    (ARC_TABLES, "~status", "status, state, position, open closed"),
    (ARC_TABLES, "flow_max_kg_s", "max? flow? capacity"),
    (("nodes",), "injection_kg_s", "net injection|supply, injection flow"),
    (("nodes",), "~supply_kg_s", "supply|source flow? daily|hourly|design|peak|nominal?"),
    (("nodes",), "~supply_kg_s", "supply flow? design|peak day|hour"),
    (("nodes",), "~demand_kg_s", "demand flow? design|peak day|hour", -1),
    (("nodes",), "~demand_kg_s", "demand flow? daily|hourly|design|peak|nominal|net?", -1),
    (("nodes",), "injection_max_kg_s", "max supply flow?, supply capacity, available supply"),
    (("nodes",), "injection_min_kg_s", "min supply flow?"),
    (("nodes",), "injection_min_kg_s", "max demand flow?", -1),
    (("nodes",), "injection_max_kg_s", "min demand flow?", -1),
    (("nodes",), "price_per_kg", "supply|unit price"),
    (
        ("nodes",),
        "pressure_min_bar",
        "min? required|contract|contractual demand? pressure, min demand pressure",
    ),
    (("nodes",), "pressure_min_bar", "minop, min"),
    (
        ("nodes", "pipes"),
        "pressure_max_bar",
        "maop|mop|mawp pressure?, design pressure, max working pressure",
    ),
    (("nodes",), "pressure_max_bar", "max supply|demand pressure, max"),
    (("nodes",), "setpoint_pressure_bar", "setpoint? supply|source|slack|target pressure, setpoint"),
    (("nodes",), "height_m", "ground height, height above sea level, z"),
    (("nodes",), "latitude", "latitude n|north|wgs84"),
    (("nodes",), "longitude", "longitude e|east|wgs84"),
    (("nodes",), "x", "x coordinate, easting"),
    (("nodes",), "y", "y coordinate, northing"),
    (("nodes",), "~type", "type|kind|role|category"),
    (("nodes",), "gas", "composition|blend|mixture"),
    (("nodes",), "gas_molar_mass_kg_kmol", "specific? gravity, sg, relative density", AIR_MOLAR_MASS),
    (("nodes",), "gas_calorific_value_mj_kg", "gross|net|higher|superior? calorific hhv|lhv|gcv|ncv?"),
    (("nodes",), "gas_calorific_value_mj_kg", "hhv|lhv|gcv|ncv|cv|ghv"),
    (("nodes",), "hydrogen_mole_fraction_max", "max hydrogen fraction|content|share?"),
    (("nodes",), "wobbe_min_mj_m3", "min wobbe index|id"),
    (("nodes",), "wobbe_max_mj_m3", "max wobbe index|id"),
    (("pipes",), "length_km", "l"),
    (("pipes", "resistors"), "diameter_mm", "inner diameter id?, id diameter?, bore, d, di, ø"),
    (("pipes",), "~outer_diameter_mm", "outer diameter od?, od"),
    (("pipes",), "~wall_mm", "wall thickness?, thickness, wt"),
    (
        ("pipes",),
        "roughness_mm",
        "absolute|abs|wall|inner|effective|surface roughness, rough, k|ks|epsilon|ε roughness?",
    ),
    (("pipes",), "friction_factor", "darcy|moody? friction factor? f|λ?, darcy f|factor, lambda, λ"),
    (("pipes",), "efficiency", "flow? efficiency factor?, e"),
    (("pipes",), "velocity_max_m_s", "max speed, erosional velocity, vmax, velocity limit"),
    (
        ("stations",),
        "power_max_kw",
        "max|rated|installed|available|nameplate? site|iso|shaft? power?, power? rating",
    ),
    (("stations",), "power_max_kw", "installed? power? capacity, power limit"),
    (_REGULATING, "ratio_max", "max compression|pressure ratio, max cr|pr, ratio limit"),
    (_REGULATING, "ratio_min", "min compression|pressure ratio, min cr"),
    (_REGULATING, "setpoint_ratio", "setpoint|target? compression|pressure? ratio"),
    (
        _REGULATING,
        "setpoint_discharge_bar",
        "setpoint|target? outlet pressure?, setpoint pressure?, demand pressure",
    ),
    (_REGULATING, "setpoint_suction_bar", "setpoint|target? inlet pressure?"),
    (_REGULATING, "outlet_pressure_max_bar", "max outlet, outlet? maop|mop, outlet pressure limit"),
    (_REGULATING, "inlet_pressure_min_bar", "min inlet, inlet pressure limit"),
    (_REGULATING, "flow_max_kg_s", "flow limit"),
    (_REGULATING, "setpoint_node", "control|remote|sensing node"),
    ((*_REGULATING, "valves"), "setpoint_mode", "mode"),
    (_REGULATING, "~control", "control mode|type"),
    (("stations",), "~reversible", "bidirectional, bi directional, reversible"),
    (("stations",), "efficiency", "adiabatic|isentropic|compression efficiency"),
    (("stations",), "drive_efficiency", "driver|thermal|turbine|engine|motor efficiency"),
    (("stations",), "fuel_price_per_kwh", "power|electricity|energy price"),
    (("stations",), "fuel_node", "fuel from|source|tap node?"),
    (("control_valves",), "pressure_drop_min_bar", "min drop|differential|dp"),
    (("control_valves",), "pressure_drop_max_bar", "max drop|differential|dp"),
    (("gas",), "specific_gravity", "gravity, sg, s g, relative density, sp gr, specific gravity air 1?"),
    (("gas",), "molar_mass_kg_kmol", "molecular|molar|mole weight|mass|wt, mw"),
    (("gas",), "temperature_k", "t, ground|soil temperature"),
    (("gas",), "ambient_temperature_k", "air temperature, ambient"),
    (("gas",), "compressibility", "z factor?, compressibility factor? z?"),
    (("gas",), "isentropic_exponent", "isentropic|adiabatic exponent|index|coefficient k|kappa?"),
    (("gas",), "isentropic_exponent", "k, kappa, gamma, κ, γ, cp cv, specific calorific|heats ratio k?"),
    (("gas",), "isentropic_exponent", "calorific capacity ratio k?"),
    (
        ("gas",),
        "calorific_value_mj_kg",
        "gross|net|higher|max|min|superior|inferior? calorific hhv|lhv|gcv|ncv?",
    ),
    (("gas",), "calorific_value_mj_kg", "hhv|lhv|gcv|ncv|cv|hv|ghv, calorific|energy content"),
    (("gas",), "calorific_basis", "basis, energy|cv|hv basis"),
    (("gas",), "base_temperature_k", "standard|std|metering temperature, tb"),
    (("gas",), "base_pressure_bar", "standard|std|metering pressure, pb"),
    (("gas",), "normal_density_kg_m3", "norm density"),
    (("gas",), "viscosity_pa_s", "dynamic|absolute viscosity"),
    (("gas",), "critical_pressure_bar", "pseudo critical pressure, pseudocritical pressure, pc"),
    (("gas",), "critical_temperature_k", "pseudo critical temperature, pseudocritical temperature, tc"),
    (("gas",), "composition", "gas, type, blend|mixture"),
    *(
        (("gas", "nodes"), f"~{name}_share", f"{spelling.replace('_', ' ')} mole? fraction?")
        for name in COMPONENTS
        if name != "hydrogen"
        for spelling in (name, *OTHER_NAMES.get(name, "").split(), *_IN_ANALYSES.get(name, "").split())
    ),
    (("gas", "nodes"), "~hydrogen_share", "hydrogen"),
    (("gas",), "~hydrogen_share", "hydrogen fraction"),
    (("network",), "name", "network|project|model|system name"),
    (("network",), "friction", "friction|flow|pipe law|model|equation|formula|method, equation"),
)
# The words that state a calorific basis, beside any energy and beside a calorific value only.
BASES = {"gross": "gross hhv gcv ghv superior", "net": "net lhv ncv inferior"}
BASES_OF_HEAT = {"gross": "higher max", "net": "min"}
# Phrases in which a filler carries the meaning are looked up with it: a "ratio limit" is no "ratio".
MEANINGFUL_FILLERS = "limit bound allowable allowed permitted"

# (tables, phrases, the choice that the user has to make)
AMBIGUOUS = (
    (
        ("nodes",),
        "net|mass|min|max? flow, supply demand flow?",
        "does not say which way the gas goes: call it Supply or Demand, or Injection if supplies are "
        "positive and demands negative",
    ),
    (
        ("nodes",),
        "demand|inlet|outlet? pressure limit?",
        "may be held or a limit: call it Setpoint Pressure, Min Pressure or Max Pressure",
    ),
    (_REGULATING, "mass? flow", "may be held or a limit: call it Setpoint Flow or Max Flow"),
    (
        ARC_TABLES,
        "mass? flow",
        "is a result of the calculation: remove it, or call it Max Flow if it is a limit",
    ),
    (_REGULATING, "pressure", "may be at either end: call it Suction Pressure or Discharge Pressure"),
    (
        ("stations",),
        "id|count|installed|available|running? units, id unit, unit power|rating, power per unit",
        "counts or rates units, which are not modelled: give the whole station's Rated Power",
    ),
    (("stations",), "polytropic efficiency", "differs from the adiabatic Efficiency, which the model needs"),
    (
        ("pipes",),
        "fanning friction? factor",
        "is a quarter of Darcy's Friction Factor, which the model needs",
    ),
    (("gas",), "density", "depends on the pressure: give the Normal Density, or the Specific Gravity"),
)

# Columns for people, which the model has no use for. They are named as left out.
DESCRIPTIVE = (
    (
        _ELEMENTS,
        "owner|operator|company|customer|shipper|county|region|zone|area|district|country|address|material|"
        "grade|coating|manufacturer|make|vendor name?, steel|material grade, year, class node?, "
        "install|installed|installation|built|construction|commissioned|commissioning year|date?",
    ),
    (_ELEMENTS, "index, row, unnamed 0"),
    (("nodes",), "state|province|city|town"),
    (("pipes",), "type, schedule, nominal diameter|size, size, nps, dn"),
    (("stations", "valves", "control_valves"), "driver|drive? type, model, driver"),
    (
        ("stations", "valves", "control_valves", "short_pipes"),
        "nominal|inner? diameter mm|in|m?, size, nps, dn",
    ),
    (("gas",), "name, atmospheric|barometric pressure"),
)
# Words in the cells of such a column that would change the answer: (table, words, what to do).
DECISIVE_CELLS = (
    (
        "stations",
        "electric electrical emd vsd vfd",
        "an electric drive burns no gas: remove the column, and give it a Fuel Price and no Fuel Node",
    ),
    (
        "valves",
        "check nrv return",
        "a check valve shuts against backward flow: remove the column, and give it Min Flow 0",
    ),
)
# Columns that are skipped without a word.
REMARKS = "comment comments note notes remark remarks description descriptions"

# The column that names a scenario. Of several, the first in this list is taken.
SCENARIO_NAMES = (
    "scenario scenario_name scenario_id name id case case_name label gas_day gasday gas_date flow_date date "
    "day hour time datetime date_time timestamp time_stamp period week month season year run weekday "
    "day_of_week index index_level_0 unnamed_0"
)

# Cells.
BLANKS = ("-", "--", "---", "–", "—", "−", "n/a", "na", "n.a.", "none")
BY_MASS = r"(mass|weight|wt)_(percent|pct|frac)|(percent|by)_(mass|weight|wt)"
MISSING = ("nan", "null", "nil", "<na>")
YES = "yes y true 1 on active in_service in_use operating operational online available enabled"
NO = "no n false 0 off inactive out out_of_service not_in_service offline unavailable disabled abandoned"
EXIT_TYPES = "demand sink consumer customer citygate"
SETTINGS = {
    "colebrook_white": "colebrook",
    "fully_rough": "nikuradse",
    "modified_panhandle": "panhandle_b",
    "igt_distribution": "igt",
    "muller": "mueller",
    "müller": "mueller",
    "ng": "natural_gas",
    "shut": "closed",
    **dict.fromkeys(("hhv", "gcv", "higher", "superior"), "gross"),
    **dict.fromkeys(("lhv", "ncv", "lower", "inferior"), "net"),
}

# Rows that sum up the others, by their first or last word; the words beside that; and how a footnote begins.
SUMMARIES = {
    "sum": "total totals subtotal sum grand summe gesamt totaal totale",
    "mean": "average avg mean mittelwert durchschnitt",
    "median": "median",
    "min": "min minimum",
    "max": "max maximum",
}
SUMMARY_WORDS = "supply demand flow node net system network all of and balance"
FOOTNOTE = r"[*†‡#¹²³]|\(?\d\)|\[\d\]|(?:notes?|sources?|remarks?|n\.?b\.?|quelle|hinweis)\s*\d?\s*:"
