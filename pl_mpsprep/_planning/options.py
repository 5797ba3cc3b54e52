"""The options of a preparation, checked once: what is asked for, and how to search for it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pl_mpsprep._checks import between, one_of, positive, whole
from pl_mpsprep._circuit.budget import Budget, Rates
from pl_mpsprep._connectivity import Connectivity, demand_of
from pl_mpsprep._device.graph import Edge
from pl_mpsprep._device.noise import Noise, mean_rate
from pl_mpsprep._device.paths import Path
from pl_mpsprep._device.placement import carries, live_graph, path_edges, path_for
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._search.options import SEARCH_KEYWORDS, SearchOptions
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._synthesis.target import Style

PROTOCOLS = ("auto", "sequential", "all_at_once", "split", "amplified", "approximate")
ISOMETRIES = ("seq", "tree", "seq_aa", "ren_aa")
SYNTHESES = ("auto", "fitted", "analytic")
DEFAULT_MIN_SUCCESS = 0.1
_NO_LOSS = 1e-12  # an allowance that even an exact guess may overstep, by its rounding

_BELONGS_TO = {"error": "approximate", "split_size": "split", "amplify_splits": "split"}
"""The options that only one protocol takes, each with that protocol."""


def checked_block_size(value: Any) -> int | tuple[int, ...] | None:
    """Return the option `block_size` as None, an integer or a tuple of them, or raise an error."""
    if value is None:
        return None
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(whole("Each entry of block_size", size) for size in value)
    return whole("block_size", value)


def _pattern(like: Any) -> Gates | None:
    """Return the option `like` as gates: for a `Plan`, its layout at its angles.

    `Plan` lies in a higher layer and cannot be imported here, so it is known by an attribute.
    """
    if like is None or isinstance(like, Gates):
        return like
    if not hasattr(type(like), "_patterned"):
        raise ValueError(
            f"like must be a Plan; got {type(like).__name__}. For a circuit use guess=."
        )
    return like._patterned


@stored_as("Options")
@dataclass(frozen=True)
class Options:
    """What is asked of a circuit, as in `pl_mpsprep.plan`. A plan is saved and compared with it.

    `search` only comes along, so that options which differ in nothing else are equal.
    """

    protocol: str = "auto"
    isometry: str = "auto"
    block_size: int | tuple[int, ...] | None = None
    min_success: float | None = None
    synthesis: str = "auto"
    error: float | None = None
    split_size: int | None = None
    amplify_splits: bool = False
    min_fidelity: float | None = None
    max_cnots: int | None = None
    max_depth: int | None = None
    objective: str = "depth"
    connectivity: Connectivity = Connectivity.all()
    noise: Noise | None = None
    like: Gates | None = None
    search: SearchOptions = field(default=SearchOptions(), compare=False)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        """Return the options, or raise an error that names the faulty one."""
        known = cls().keywords()
        for name in given:
            one_of("option", name, known)
        block_size = checked_block_size(given.get("block_size"))
        like = _pattern(given.get("like"))
        guess = () if given.get("guess") is None else given["guess"]
        options = cls.of_keywords({**given, "block_size": block_size, "like": like, "guess": guess})
        options = options._on_live_edges()
        options._check()
        return options._placed_like(getattr(given.get("like"), "_path", ()))

    @classmethod
    def of_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """Return the options of keywords that are known to be sound, such as stored ones."""
        asked = dict(keywords)
        search = {}
        for name in SEARCH_KEYWORDS:
            if name in asked:
                search[name] = asked.pop(name)
        asked["connectivity"] = Connectivity.of(asked.get("connectivity", "all"))
        return cls(**asked, search=SearchOptions(**search))

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of `plan` that give these options."""
        keywords = {option.name: getattr(self, option.name) for option in fields(self)}
        del keywords["search"]
        keywords["connectivity"] = self.connectivity.keyword
        return keywords | {name: getattr(self.search, name) for name in SEARCH_KEYWORDS}

    def _on_live_edges(self) -> "Options":
        """Return the options with the graph that a noise of many rates brings, or leaves alive."""
        if self.edge_rates is None:
            return self
        if not self.connectivity.allows_reordering:
            raise ValueError(
                f"connectivity={self.connectivity.name!r} and noise disagree: a noise with a rate "
                "for each edge brings its own graph. Leave out connectivity, or give one rate."
            )
        graph = live_graph(self.connectivity.graph, self.edge_rates)
        if graph == self.connectivity.graph:
            return self
        return replace(self, connectivity=Connectivity.on(graph))

    def _placed_like(self, own_path: Path) -> "Options":
        """Return the options with a path for the CNOTs of `like`: their own, if that still does."""
        graph = self.connectivity.graph
        if not self.like or graph is None:
            return self
        demand = demand_of(self.like.cnots, self.like.order, self.like.width)
        for known in (self.connectivity.path, own_path):
            if carries(graph, known, demand):
                return replace(self, connectivity=self.connectivity.along(known))
        path = path_for(graph, self.noise, demand)
        if path is None:
            raise ValueError(
                "No path of qubits was found on this graph that has an edge for each CNOT of "
                "like=. Make that plan with the same connectivity and noise."
            )
        return replace(self, connectivity=self.connectivity.along(path))

    def _check(self) -> None:
        """Raise an error that names the first option that is faulty, or at odds with another."""
        one_of("protocol", self.protocol, PROTOCOLS)
        one_of("isometry", self.isometry, ("auto", *ISOMETRIES))
        one_of("synthesis", self.synthesis, SYNTHESES)
        if self.min_success is not None:
            between("min_success", self.min_success, 0, 1)
        if self.error is not None:
            error = positive("error", self.error)
            between("error", error, 0, 1)
        if self.split_size is not None:
            whole("split_size", self.split_size)
        self.search.check()
        self._check_budget()
        self._check_connectivity()
        self._check_like()
        self._check_guess()
        self._check_protocol()

    def _check_protocol(self) -> None:
        """Raise an error if the protocol lacks an option that it needs, or gets another's."""
        if not isinstance(self.amplify_splits, bool):
            raise ValueError(f"amplify_splits must be True or False; got {self.amplify_splits!r}.")
        for name, protocol in _BELONGS_TO.items():
            if getattr(self, name) and self.protocol != protocol:
                raise ValueError(f"{name} applies only with protocol={protocol!r}; set that too.")
        if self.protocol == "approximate" and self.error is None and self.block_size is None:
            raise ValueError("protocol='approximate' needs error=, the trace distance to allow.")
        if self.protocol == "sequential" and not self.allows_sequential:
            raise ValueError(
                "protocol='sequential' has no blocks, so it takes no block_size and no isometry "
                "but 'seq'. Drop those options, or use protocol='all_at_once'."
            )

    def _check_connectivity(self) -> None:
        """Raise an error if a choice needs CNOTs between wires that may not be joined."""
        if not self.style.line:
            return
        distant_choices = {
            f"isometry={self.isometry!r}": self.isometry not in ("auto", "seq"),
            "protocol='amplified'": self.protocol == "amplified",
            "amplify_splits=True": self.amplify_splits,
        }
        for choice, is_made in distant_choices.items():
            if is_made:
                raise ValueError(
                    f"{choice} joins distant wires, so it cannot be laid on a "
                    f"{self.connectivity.name}. Leave it out, or use connectivity='all'."
                )

    def _check_like(self) -> None:
        """Raise an error if the layout of `like` cannot honour the other options."""
        if not self.like:
            return
        if not self.allows_fitted:
            raise ValueError(
                "like= fixes the circuit, so it takes no protocol, isometry or block_size."
            )
        if self.connectivity.graph is not None:  # on which it has yet to be placed
            return
        width = self.like.width
        if not all(self.connectivity.joins(a, b, width) for a, b in self.like.cnots):
            raise ValueError(
                f"like= joins distant wires, so it cannot be laid on a {self.connectivity.name}. "
                "Make that plan with the same connectivity."
            )

    def _check_guess(self) -> None:
        """Raise an error if another option rules out the search that a guess would start."""
        if not self.search.guess:
            return
        if self.like:
            raise ValueError("like= fixes the CNOTs, which guess= lets change. Give only one.")
        if not self.allows_fitted:
            raise ValueError(
                "guess= starts a fitted circuit, so it takes no protocol, isometry or block_size."
            )

    def check_guess_is_budgeted(self) -> None:
        """Raise an error if a plan would be exact, and so make no use of its guess."""
        if self.search.guess and self.budget.max_loss < _NO_LOSS:
            raise ValueError(
                "guess= starts the search within a budget, and an exact plan has no search. Give "
                "max_depth, max_cnots, noise or a min_fidelity of 1 - 1e-9 or less, or leave guess "
                "out."
            )

    def without_guess(self) -> "Options":
        """Return the options as a plan keeps them."""
        return replace(self, search=replace(self.search, guess=(), only_guesses=False))

    def _check_budget(self) -> None:
        """Raise an error if the objective, a limit or the noise is faulty or out of place."""
        one_of("objective", self.objective, ("depth", "cnots"))
        if self.min_fidelity is not None:
            between("min_fidelity", self.min_fidelity, 0, 1)
        for name in ("max_cnots", "max_depth"):
            if name in self.limits:
                whole(name, self.limits[name], least=0)
        if not isinstance(self.noise, Noise | None):
            raise ValueError(f"noise must be a pl_mpsprep.Noise(cnot=…); got {self.noise!r}.")
        if self.protocol == "approximate" and self.is_budgeted:
            raise ValueError(
                "protocol='approximate' is bounded by error= alone. Leave out the protocol to use "
                "min_fidelity, max_cnots, max_depth or noise."
            )

    @property
    def limits(self) -> dict[str, float]:
        """The limits that are given, by name."""
        given = {name: getattr(self, name) for name in ("min_fidelity", "max_cnots", "max_depth")}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def is_budgeted(self) -> bool:
        """Whether the planner may trade fidelity for gates."""
        return bool(self.limits or self.noise or self.like)

    @property
    def edge_rates(self) -> Mapping[Edge, float] | None:
        """The rate of each edge, if the noise has those."""
        if isinstance(self.noise, Noise) and isinstance(self.noise.cnot, Mapping):
            return self.noise.cnot
        return None

    @property
    def rates(self) -> Rates | None:
        """The noise, with the mean rate of a CNOT along the path, or without one on the graph."""
        if self.noise is None:
            return None
        edges = path_edges(self.connectivity.path)
        if not edges and self.connectivity.graph is not None:
            edges = list(self.connectivity.graph.edges)
        return Rates(mean_rate(self.noise, edges), self.noise.idle, self.noise.measure)

    @property
    def budget(self) -> Budget:
        """The limits, and what is to be least within them."""
        return Budget.of(
            self.min_fidelity, self.max_cnots, self.max_depth, self.objective, self.rates
        )

    @property
    def weighs_depth(self) -> bool:
        """Whether a circuit may be chosen for its depth."""
        if self.max_depth is not None:
            return True
        if self.noise:  # which replaces the objective, and minds depth only through idle wires
            return bool(self.noise.idle)
        return self.objective == "depth"

    @property
    def weighs_cnots(self) -> bool:
        """Whether a circuit may be chosen for its number of CNOTs."""
        return self.objective == "cnots" or self.max_cnots is not None or self.noise is not None

    @property
    def style(self) -> Style:
        """How gates are to be made."""
        return Style(self.synthesis, self.connectivity)

    @property
    def allows_fitted(self) -> bool:
        """Whether a circuit that is none of the protocols honours every explicit choice."""
        return self.protocol == "auto" and self.isometry == "auto" and self.block_size is None

    @property
    def allows_sequential(self) -> bool:
        """Whether the circuit grown from the centre honours every explicit choice."""
        asks_for_blocks = self.block_size is not None or self.isometry not in ("auto", "seq")
        return not asks_for_blocks and self.protocol in ("auto", "sequential")

    @property
    def isometries(self) -> tuple[str, ...]:
        """The isometries to weigh."""
        if self.isometry != "auto":
            return (self.isometry,)
        if self.style.line:  # the others join distant wires
            return ("seq",)
        return ISOMETRIES

    @property
    def floor(self) -> float:
        """The least success probability. The default binds only what the planner chooses."""
        if self.min_success is not None:
            return self.min_success
        user_chose_circuit = self.protocol != "auto" and self.block_size is not None
        if user_chose_circuit:
            return 0.0
        return DEFAULT_MIN_SUCCESS
