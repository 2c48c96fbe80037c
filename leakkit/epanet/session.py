"""An EPANET project whose demands, heads and settings are set from outside, in SI and by the model's indices.

Demand, head and speed patterns are taken off the project, so that every value can be overridden in one way.
Controls and rules stay with EPANET.

A result must not depend on what the project held before, to the last bit. So each value is written as a function of
what is wanted alone, and never derived from what EPANET holds at the time.
"""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from itertools import compress

import numpy as np

from leakkit._types import Array
from leakkit.epanet import codes
from leakkit.epanet.codes import Link, Node, Option, Status, Time
from leakkit.epanet.deck import Deck
from leakkit.epanet.model import AT_LIMIT, CLOSED, OPEN, Model
from leakkit.epanet.project import Project
from leakkit.errors import OptionError

_FOREVER = 2**31 - 2**20  # s; fits a C long everywhere, with room for a last step
_DIVIDED = (Link.LENGTH, Link.MINOR_LOSS)  # between the two parts of a split pipe
_SHORTEST_PART = 1e-4  # of a split pipe's length, as EPANET refuses a length of 0: our choice
_PER_LENGTH = (Link.LEAK_AREA, Link.LEAK_EXPANSION)
_LEVEL_DECIMALS = 10  # rounding a level undoes the unit conversions, so that it meets a control's level as in the file
# A fixed outflow under pressure-driven demand leaves through a stub. Our estimates, in m: deeper than any required
# pressure, and wide enough to lose next to no head.
_STUB_DEPTH, _STUB_DIAMETER = 300, 0.5


class Session:
    """One open project, which is changed from scenario to scenario.

    If it is not `reusable`, it keeps the values that EPANET read to the last bit, but is exact only for its first
    scenario.
    """

    def __init__(self, deck: Deck, model: Model, *, reusable: bool = True) -> None:
        self.project = Project(deck)
        self._model, self._units, self._junctions = model, model.units, model.n_junctions
        self._prefix = next(f"~{n}+" for n in range(len(deck.text)) if f"~{n}+" not in deck.text)
        self._sizes = {Link.ROUGHNESS: model.links.roughness, Link.DIAMETER: model.links.diameter}
        # In the file's units. EPANET converts all but the minor loss in one operation, which writing back undoes.
        self._original = {what: self.project.links(what) for what in (*self._sizes, *_DIVIDED, *_PER_LENGTH)}
        self._written = {what: values.copy() for what, values in self._original.items()}
        self._heads = (model.nodes.elevation + model.nodes.level)[self._junctions :]
        self._is_tank = model.nodes.kind[self._junctions :] == "tank"
        self._setting_si = np.array([model.units.setting_si(kind) for kind in model.links.kind.tolist()])
        self._is_pump = model.links.kind == "pump"
        self._is_cv = model.links.kind == "cv"
        self._split: dict[int, tuple[float, float]] = {}
        self._outlets: list[int] = []
        self._stubs: list[int] = []
        self._emitting = np.empty(0, dtype=int)
        self._exponent = 0.0
        self._disabled: set[int] = set()
        self._held: Container[int] = ()
        self._epoch = 0  # the model's time at which EPANET's clock last began a period of the schedule
        self.lost_controls: set[int] = set()  # links whose controls on pressure `hold` has removed for good
        self._demand = np.zeros(self._junctions)
        self._extra = np.zeros(self._junctions)
        self._is_solving = True
        self._adjustable = np.flatnonzero(~model.links.is_pipe & (model.links.kind != "gpv"))
        self._premises = list(_premises_on_fixed_nodes(self.project, self._junctions))
        self._remove_patterns()
        if reusable:
            # No call restores the last bit of a minor loss, a head or a tank's volume, so even the first use sets them.
            self._rewrite_minor_losses(np.arange(len(model.links.id)))
            self._heads[:] = np.nan

    def node(self, index: int) -> int:
        """The project's index of a model node. Added junctions come before the tanks and reservoirs."""
        return index if index < self._junctions else index + len(self._split) + len(self._stubs)

    def midpoint(self, link: int) -> int:
        """The project's index of the junction at which a pipe is split."""
        return self._junctions + list(self._split).index(link)

    def set_pipes(self, roughness: Array | None, diameter: Array | None) -> None:
        links = self._model.links
        for what, given, own, unit in (
            (Link.ROUGHNESS, roughness, links.roughness, self._model.roughness_si),
            (Link.DIAMETER, diameter, links.diameter, self._units.diameter_si),
        ):
            wanted = own if given is None else given
            changed = np.flatnonzero(wanted != self._sizes[what])
            if not len(changed):
                continue
            if len(wrong := changed[~(np.isfinite(wanted[changed]) & (wanted[changed] > 0))]):
                name, value = links.id[wrong[0]], wanted[wrong[0]]
                raise OptionError(f"The {what.name.lower()} of {name} must be above 0; got {value:g}.", [name])
            self._write(what, changed, np.where(wanted == own, self._original[what], wanted / unit)[changed])
            self._sizes[what] = wanted.copy()
            if what == Link.DIAMETER:
                self._rewrite_minor_losses(changed)

    def scale_length(self, pipe: int, factor: float) -> None:
        """Make a pipe `factor` times as long as in the file, with the same background leakage in all."""
        for what in (Link.LENGTH, *_PER_LENGTH):
            self._write(what, pipe, self._original[what][pipe] * (factor if what == Link.LENGTH else 1 / factor))

    def add_to_pipes(self, minor_loss: Array, leak_area: Array, leak_expansion: Array) -> None:
        """Give each pipe this much more than in the file, in the units of `Links`. It stays for all scenarios."""
        metre = self._units.length_si
        self._close_solver()  # EPANET works out each node's leakage when the solver opens
        for what, added in zip(
            (Link.MINOR_LOSS, *_PER_LENGTH), (minor_loss, leak_area * metre, leak_expansion * metre), strict=True
        ):
            pipes = np.flatnonzero(added)
            self._write(what, pipes, (self._original[what] + added)[pipes])

    def raise_junctions(self, junctions: Array, metres: Array) -> None:
        """Put junctions this much above the file's elevation. A PRV that feeds one holds a head higher by as much."""
        ground = self._model.nodes.elevation[junctions] + metres
        self.project.set_nodes(Node.ELEVATION, junctions, ground / self._units.length_si)

    def split(self, cuts: dict[int, tuple[float, float]]) -> None:
        """Cut these pipes, and no others, at a new junction with the given share of the length and elevation."""
        if cuts == self._split:
            return
        project, links = self.project, self._model.links
        self._set_stubs([])
        self._close_solver()
        for link in reversed(list(self._split)):
            project.call("setlinknodes", link + 1, *(self.node(end[link]) + 1 for end in (links.start, links.end)))
            for what in _DIVIDED:
                project.set_links(what, link, self._written[what][link])
            self._remove_last_junction()
            del self._split[link]
        for link, (position, elevation) in cuts.items():
            middle, half = self._add_junction(self.node(links.end[link]), elevation)
            self._split[link] = position, elevation
            share = min(max(position, _SHORTEST_PART), 1 - _SHORTEST_PART)
            project.call("setlinknodes", link + 1, self.node(links.start[link]) + 1, middle + 1)
            for what, values in self._written.items():  # the diameter comes before the minor loss, which uses it
                if what in _DIVIDED:
                    project.set_links(what, [link, half], values[link] * np.array([share, 1 - share]))
                else:
                    project.set_links(what, half, values[link])

    def set_outlets(self, nodes: list[int]) -> None:
        """Name the project's nodes at which `set_demands` takes fixed outflows; tanks and reservoirs ignore theirs."""
        real = self._junctions + len(self._split)
        self._outlets = [node if node < real else -1 for node in nodes]
        if self._model.options.pressure_driven:
            # Low pressure would cut a demand, so each outflow leaves at the foot of a deep stub.
            self._set_stubs(sorted(set(self._outlets) - {-1}))
            self._outlets = [node if node < 0 else real + self._stubs.index(node) for node in self._outlets]

    def set_demands(self, demand: Array, outflows: Array) -> None:
        """Set each junction's demand, and a fixed outflow at each outlet."""
        extra = np.zeros(len(self._demand) + 1)  # the last takes the outflows at tanks and reservoirs
        if self._outlets:
            np.add.at(extra, self._outlets, outflows)
        total = extra[:-1].copy()
        total[: self._junctions] += demand
        changed = np.flatnonzero(total != self._demand)
        self.project.set_demands(changed, total[changed] / self._units.flow_si)
        self._demand, self._extra = total, extra[: self._junctions]

    def set_emitters(self, nodes: Array, coefficients: Array, exponent: float) -> None:
        """Make these the only emitters. Only for a model that has none of its own."""
        self._clear_emitters()
        if not coefficients.any():
            return
        if exponent != self._exponent:
            self.project.call("setoption", Option.EMITTER_EXPONENT, float(exponent))
            self.project.call("setoption", Option.EMITTER_BACKFLOW, 0.0)
            self._exponent = exponent
        totals = np.bincount(nodes, coefficients)
        self._emitting = np.flatnonzero(totals)
        unit = self._units.emitter_si(self._exponent)
        self.project.set_nodes(Node.EMITTER, self._emitting, totals[self._emitting] / unit)

    def set_reservoirs(self, heads: Array) -> None:
        for at in np.flatnonzero((heads != self._heads) & ~self._is_tank).tolist():
            self.project.set_nodes(Node.LEVEL, self.node(self._junctions + at), heads[at] / self._units.length_si)
            self._heads[at] = heads[at]

    def set_tanks(self, heads: Array) -> None:
        """Set the heads at which tanks start, within their limits."""
        nodes, metre = self._model.nodes, self._units.length_si
        for at in np.flatnonzero((heads != self._heads) & self._is_tank).tolist():
            node = self._junctions + at
            low, high = nodes.min_level[node], nodes.max_level[node]
            level = heads[at] - nodes.elevation[node]
            tries: Iterable[float] = [round(level / metre, _LEVEL_DECIMALS)]
            if level < low + AT_LIMIT or level > high - AT_LIMIT:
                # A tank is full or empty only at its limit to the last bit, and EPANET refuses a bit more.
                # So approach the limit from outside, a quarter of a bit at a time.
                limit, inward = (low, 1) if level < low + AT_LIMIT else (high, -1)
                bit = np.spacing(abs(nodes.elevation[node]) + high)
                tries = (limit + inward * np.arange(-10, 100, 0.25) * bit) / metre
            any(self.project.try_set_node(Node.LEVEL, self.node(node), float(one)) for one in tries)
            self._heads[at] = heads[at]

    def hold(self, links: Container[int]) -> None:
        """Switch off the controls of these links, which must include `lost_controls`, and switch all others on."""
        self._held = links
        for control in self._model.controls:
            number, is_held = control.index + 1, control.link in links
            if is_held == (number in self._disabled):
                continue
            self._disabled ^= {number}
            self.project.call("setcontrolenabled", number, int(not is_held))
            if 0 <= control.node < self._junctions:
                # EPANET obeys a disabled control on a junction's pressure unless it loses its link, and it does not
                # tell enough about a control to put it back as it was.
                self.project.call("setcontrol", number, 0, 0, 0.0, 0, 0.0)
                self.lost_controls.add(control.link)

    def restart(self, time: float, settings: Mapping[int, float]) -> None:
        """Start the hydraulics afresh at `time`, from EPANET's default flows and with these settings."""
        if not self._is_solving:
            self.project.call("openH")
            self._is_solving = True
        self._clear_emitters()  # or their flows would stay in the demands that rules read
        self.project.call("initH", codes.FRESH_FLOWS)
        self._epoch = int(time) - int(time) % (self._model.period or _FOREVER)
        self.project.call("settimeparam", Time.NOW, int(time) - self._epoch)
        self.set_links(settings)

    def set_links(self, settings: Mapping[int, float]) -> None:
        for link, setting in settings.items():
            if math.isfinite(setting):
                self.project.set_links(Link.SETTING, link, setting / self._setting_si[link])
            elif not self._is_cv[link]:
                self.project.set_links(Link.STATUS, link, setting == OPEN)

    def advance(self, until: float) -> float:
        """Move on to EPANET's next event, or to `until` if that is sooner, and return the new time."""
        model, now = self._model, self.project.get("gettimeparam", "l", Time.NOW)
        end = min(int(until) - self._epoch, model.period or _FOREVER)
        self.project.call("settimeparam", Time.STEP, max(1, min(model.times.step, end - now)))
        now += self.project.get("nextH", "l")
        if now == model.period:  # putting EPANET's clock back makes its timed controls and rules act again
            self._epoch, now = self._epoch + now, 0
            self.project.call("settimeparam", Time.NOW, 0)
            self.set_links({link: one for link, one in model.restart_settings().items() if link not in self._held})
        return float(self._epoch + now)

    def pressures(self, nodes: Array) -> Array:
        """At junctions of the project, added ones too."""
        head, ground = self.project.nodes(Node.HEAD, nodes), self.project.nodes(Node.ELEVATION, nodes)
        return (head - ground) * self._units.length_si

    def results(self) -> tuple[Array, Array, Array, Array, Array]:
        """Head, flow, outflow less the leaks', status and setting, for the model's own nodes and links."""
        project, count = self.project, len(self._is_pump)
        fixed = len(self._demand) + np.arange(len(self._heads))
        head = project.nodes(Node.HEAD)
        head = np.concatenate([head[: self._junctions], head[fixed]]) * self._units.length_si
        outflow = np.concatenate([self._outflows(), project.nodes(Node.OUTFLOW, fixed) * self._units.flow_si])
        status = project.links(Link.STATE).astype(np.int8)
        setting = self._settings(status[:count])
        for half, link in enumerate(self._split, count):
            status[link] = min(status[link], status[half])  # a tank at the far end can shut the second half
        return head, project.links(Link.FLOW)[:count] * self._units.flow_si, outflow, status[:count], setting

    def _outflows(self) -> Array:
        """What leaves at each junction, from its parts: EPANET's total keeps the flow of an emitter that is gone."""
        model, is_driven = self._model, self._model.options.pressure_driven
        outflow = (0.0 if is_driven else self._demand[: self._junctions]) - self._extra
        parts = (Node.DEMAND_FLOW, Node.EMITTER_FLOW, Node.LEAKAGE_FLOW)
        for what in compress(parts, (is_driven, model.has_emitters, model.has_leakage)):
            outflow += self.project.nodes(what)[: self._junctions] * self._units.flow_si
        return outflow

    def _settings(self, status: Array) -> Array:
        setting = np.where((status == int(Status.CLOSED)) & ~self._is_cv, CLOSED, OPEN)
        links = self._adjustable
        value, state = self.project.links(Link.SETTING, links) * self._setting_si[links], status[links]
        # A valve that is fixed open or closed has no setting, which EPANET gives as 0.
        is_set = ((value != 0) | (state >= int(Status.ACTIVE))) & ~(self._is_pump[links] & (setting[links] == CLOSED))
        setting[links[is_set]] = value[is_set]
        return setting

    def _write(self, what: Link, links: Array | int, values: Array | float) -> None:
        self.split({})
        self.project.set_links(what, links, values)
        self._written[what][links] = values

    def _rewrite_minor_losses(self, links: Array) -> None:
        """EPANET rescales a minor loss with each new diameter, so its rounding errors would add up."""
        losses = self._written[Link.MINOR_LOSS]
        links = links[losses[links] != 0]
        self.project.set_links(Link.MINOR_LOSS, links, losses[links])

    def _remove_patterns(self) -> None:
        """Leave each junction one demand, of 0, and take all patterns off."""
        project, model = self.project, self._model
        project.call("setoption", Option.DEFAULT_PATTERN, 0.0)
        project.call("setoption", Option.DEMAND_MULTIPLIER, 1.0)
        project.call("settimeparam", Time.DURATION, _FOREVER)
        if model.times.rule_step == 0:  # a tenth of a step under 10 s, by which EPANET would divide
            project.call("settimeparam", Time.RULE_STEP, 1)
        for number, count in enumerate(project.each("getnumdemands", "i", range(1, self._junctions + 1)), 1):
            for category in range(count, 1, -1):
                project.call("deletedemand", number, category)
        junctions = np.arange(self._junctions)
        project.set_nodes(Node.PATTERN, junctions, 0)
        project.set_demands(junctions, self._demand)
        project.set_nodes(Node.PATTERN, np.flatnonzero(model.nodes.head_pattern >= 0), 0)
        project.set_links(Link.PATTERN, np.flatnonzero(model.links.speed_pattern >= 0), 0)

    def _set_stubs(self, parents: list[int]) -> None:
        """Give these junctions, and no others, a stub: a pipe down to a junction at which the pressure is ample."""
        if parents == self._stubs:
            return
        self._close_solver()
        while self._stubs:
            self._remove_last_junction()
            self._stubs.pop()
        for parent in parents:
            ground = self.project.get("getnodevalue", "d", parent + 1, Node.ELEVATION) * self._units.length_si
            _, stub = self._add_junction(parent, ground - _STUB_DEPTH)
            self.project.set_links(Link.DIAMETER, stub, _STUB_DIAMETER / self._units.diameter_si)
            self._stubs.append(parent)

    def _add_junction(self, neighbour: int, elevation: float) -> tuple[int, int]:
        """Add a junction, and a pipe from it to the project's node `neighbour`. Return their indices."""
        project, name = self.project, f"{self._prefix}{len(self._demand)}"
        node = project.get("addnode", "i", name, 0) - 1
        project.set_nodes(Node.ELEVATION, node, elevation / self._units.length_si)
        self._demand = np.append(self._demand, 0.0)
        # EPANET moves the tanks up by one, but leaves the rules on the first of them pointing at the new junction.
        for rule, premise, tank in self._premises:
            project.call("setpremiseindex", rule, premise, tank + len(self._demand) - self._junctions)
        return node, project.add_pipe(name, node, neighbour + (neighbour >= node))

    def _remove_last_junction(self) -> None:
        self.project.call("deletelink", self.project.count(codes.Count.LINKS), 0)
        self.project.call("deletenode", len(self._demand), 0)
        self._demand = self._demand[:-1]

    def _clear_emitters(self) -> None:
        if len(self._emitting):
            self.project.set_nodes(Node.EMITTER, self._emitting, 0)
            self._emitting = self._emitting[:0]

    def _close_solver(self) -> None:
        """EPANET changes a network's shape only while its solver is closed."""
        self._clear_emitters()
        self.project.call("closeH")
        self._is_solving = False


def _premises_on_fixed_nodes(project: Project, junctions: int) -> Iterator[tuple[int, int, int]]:
    """The toolkit's numbers of rule, premise and node for each premise about a tank or reservoir."""
    for rule in range(1, project.count(codes.Count.RULES) + 1):
        for premise in range(1, project.get("getrule", "iiid", rule)[0] + 1):
            _, about, node, *_ = project.get("getpremise", "iiiiiid", rule, premise)
            if about == codes.RULE_NODE and node > junctions:
                yield rule, premise, node
