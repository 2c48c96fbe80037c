"""A network file's units, and their size in SI."""

from dataclasses import dataclass

FOOT = 0.3048
GRAVITY = 9.81  # m/s², as WNTR takes it for a leak
_GALLON = 3.785411784e-3
_DAY = 86400

# In EPANET's order: name, m³/s, and EPANET's own rounded count of the unit in one ft³/s.
_FLOWS = (
    ("cfs", FOOT**3, 1.0),
    ("gpm", _GALLON / 60, 448.831),
    ("mgd", 1e6 * _GALLON / _DAY, 0.64632),
    ("imgd", 4546.09 / _DAY, 0.5382),
    ("afd", 43560 * FOOT**3 / _DAY, 1.9837),
    ("L/s", 1e-3, 28.317),
    ("L/min", 1e-3 / 60, 1699.0),
    ("ML/d", 1e3 / _DAY, 2.4466),
    ("m3/h", 1 / 3600, 101.94),
    ("m3/d", 1 / _DAY, 2446.6),
    ("m3/s", 1.0, 0.028317),
)
FLOW_UNITS = {name: size for name, size, _ in _FLOWS}
LENGTH_UNITS = {"m": 1.0, "ft": FOOT}


def pressure_units(specific_gravity: float = 1.0) -> dict[str, float]:
    """Metres of head in each pressure unit, in EPANET's order and with its constants."""
    psi = FOOT / (0.4333 * specific_gravity)
    return {"psi": psi, "kPa": psi / 6.895, "m": 1.0, "bar": psi / 0.068948, "ft": FOOT}


@dataclass(frozen=True)
class Units:
    """The names of a file's units. Each `*_si` is that unit's size in SI."""

    flow: str
    pressure: str
    specific_gravity: float

    @classmethod
    def from_codes(cls, flow: int, pressure: int, specific_gravity: float) -> "Units":
        return cls(_FLOWS[flow][0], list(pressure_units())[pressure], specific_gravity)

    @property
    def customary(self) -> bool:
        return list(FLOW_UNITS).index(self.flow) < 5

    @property
    def length(self) -> str:
        return "ft" if self.customary else "m"

    @property
    def flow_si(self) -> float:
        return FLOW_UNITS[self.flow]

    @property
    def pressure_si(self) -> float:
        return pressure_units(self.specific_gravity)[self.pressure]

    @property
    def length_si(self) -> float:
        return LENGTH_UNITS[self.length]

    @property
    def diameter_si(self) -> float:
        return FOOT / 12 if self.customary else 1e-3

    @property
    def cfs_si(self) -> float:
        """The m³/s that EPANET takes for one ft³/s. Its head losses follow from this, not from the exact value."""
        return next(size * count for name, size, count in _FLOWS if name == self.flow)

    def roughness_si(self, head_loss: str) -> float:
        return 1e-3 * self.length_si if head_loss == "darcy-weisbach" else 1.0

    def emitter_si(self, exponent: float) -> float:
        """Emitter coefficients are per psi or per metre, whatever the file's pressure unit."""
        pressure = pressure_units(self.specific_gravity)["psi" if self.customary else "m"]
        return self.flow_si / pressure**exponent

    def setting_si(self, kind: str) -> float:
        """The unit of a link's setting. Speeds, loss coefficients and percentages have none."""
        return self.pressure_si if kind in ("prv", "psv", "pbv") else self.flow_si if kind == "fcv" else 1.0
