"""Turns the types in rustdoc's JSON back into Rust source, as another crate would write it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

Json = Any

# Stands for a lifetime that the source left out, until we know which one that is.
ELIDED = "'elided"
# Stands for a type that a public item mentions, but that has no public path.
UNNAMED = "impl Sized"
# Crates that users reach through another, and modules of std below its top level.
FACADES = {"core": "std", "alloc": "std", "clap_builder": "clap", "serde_core": "serde"}
NESTED = {"atomic", "mpsc"}


def variant(node: Json) -> tuple[str, Json]:
    """The name and the contents of a serialised enum."""
    return (node, None) if isinstance(node, str) else next(iter(node.items()))


def angled(parts: Iterable[str]) -> str:
    text = ", ".join(parts)
    return f"<{text}>" if text else ""


def unelided(text: str, lifetime: str = "'_") -> str:
    return text.replace(ELIDED, lifetime).replace("&'_ ", "&")


def lifetime(name: str | None) -> str:
    return ELIDED if name is None or name == "'_" else name


@dataclass(frozen=True)
class Syntax:
    crate: Json
    # The public path of each of our items, by the path of its definition.
    public: dict[str, str]
    this: str = "Self"

    def path(self, path: Json, more: Iterable[str] = ()) -> str:
        defined = self.crate["paths"][str(path["id"])]["path"]
        if defined[0].startswith("tracemalloc") and "::".join(defined) not in self.public:
            return UNNAMED
        crate = FACADES.get(defined[0], defined[0])
        modules = [defined[1], *NESTED.intersection(defined[2:-1])] if crate == "std" else []
        name = self.public.get("::".join(defined), "::".join([crate, *modules, defined[-1]]))
        return name + self.arguments(path["args"], more)

    def arguments(self, arguments: Json, more: Iterable[str] = ()) -> str:
        kind, it = variant(arguments or "none")
        if kind == "parenthesized":
            return self.callable(it["inputs"], it["output"])
        parts = [self.argument(argument) for argument in it["args"]] if it else []
        for constraint in it["constraints"] if it else []:
            parts.append(
                f"{constraint['name']} = {self.argument(constraint['binding']['equality'])}"
            )
        return angled([*parts, *more])

    def argument(self, argument: Json) -> str:
        kind, it = variant(argument)
        if kind == "lifetime":
            return lifetime(it)
        return self.type(it) if kind == "type" else str(it["expr"])

    def callable(self, inputs: Iterable[Json], output: Json) -> str:
        result = f" -> {self.type(output)}" if output else ""
        return unelided(f"({', '.join(map(self.type, inputs))}){result}")

    def type(self, node: Json) -> str:
        kind, it = variant(node)
        match kind:
            case "primitive":
                return "!" if it == "never" else str(it)
            case "generic":
                return self.this if it == "Self" else str(it)
            case "resolved_path":
                return self.path(it)
            case "tuple":
                return f"({', '.join(map(self.type, it))}{',' * (len(it) == 1)})"
            case "slice":
                return f"[{self.type(it)}]"
            case "array":
                return f"[{self.type(it['type'])}; {it['len']}]"
            case "borrowed_ref":
                mutable = "mut " * it["is_mutable"]
                return f"&{lifetime(it['lifetime'])} {mutable}{self.type(it['type'])}"
            case "raw_pointer":
                return f"*{'mut' if it['is_mutable'] else 'const'} {self.type(it['type'])}"
            case "impl_trait":
                return f"(impl {self.bounds(it)})"
            case "dyn_trait":
                parts = [self.path(trait["trait"]) for trait in it["traits"]]
                parts += [lifetime(it["lifetime"])] if it["lifetime"] else []
                return f"(dyn {' + '.join(parts)})"
            case "function_pointer":
                abi = "" if it["header"]["abi"] == "Rust" else 'extern "C" '
                call = self.callable((type for _, type in it["sig"]["inputs"]), it["sig"]["output"])
                return f"{'unsafe ' * it['header']['is_unsafe']}{abi}fn{call}"
            case "qualified_path":
                owner = self.type(it["self_type"])
                return f"<{owner} as {self.path(it['trait'])}>::{it['name']}"
        raise ValueError(f"cannot write a type of kind {kind}")

    def bounds(self, bounds: Iterable[Json]) -> str:
        parts = []
        for kind, it in map(variant, bounds):
            if kind == "trait_bound":
                binder = angled(parameter["name"] for parameter in it["generic_params"])
                maybe = "?" * (it["modifier"] == "maybe")
                parts.append(f"{f'for{binder} ' if binder else ''}{maybe}{self.path(it['trait'])}")
            elif kind == "outlives":
                parts.append(lifetime(it))
            else:
                parts.append(f"use<{', '.join(variant(captured)[1] for captured in it)}>")
        return " + ".join(parts)

    def generics(self, *lists: Json, more: Iterable[str] = ()) -> tuple[str, str]:
        """The parameters to declare, and the `where` clause."""
        declared, clauses = list(more), []
        for parameter in parameters(*lists):
            kind, it = variant(parameter["kind"])
            if kind == "const":
                declared.append(f"const {parameter['name']}: {self.type(it['type'])}")
            else:
                bounds = self.bounds(it["bounds"]) if kind == "type" else " + ".join(it["outlives"])
                declared.append(parameter["name"] + (f": {bounds}" if bounds else ""))
        for generics in lists:
            for kind, it in map(variant, generics["where_predicates"]):
                if kind == "bound_predicate":
                    clauses.append(f"{self.type(it['type'])}: {self.bounds(it['bounds'])}")
        declared.sort(key=lambda text: not text.startswith("'"))
        return angled(declared), f" where {', '.join(clauses)}" if clauses else ""


def parameters(*lists: Json) -> list[Json]:
    """The generic parameters that have a name, unlike an argument's `impl Trait`."""
    every = [parameter for generics in lists for parameter in generics["params"]]
    return [it for it in every if not it["kind"].get("type", {}).get("is_synthetic")]


def type_names(generics: Json) -> list[str]:
    return [it["name"] for it in parameters(generics) if "lifetime" not in it["kind"]]
