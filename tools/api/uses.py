"""For each kind of public item, lines of Rust that compile only while the item stays compatible."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from .syntax import ELIDED, UNNAMED, Json, Syntax, angled, parameters, type_names, unelided, variant

NO_GENERICS: Json = {"params": [], "where_predicates": []}
# Users name these two. The other traits that the compiler implements are unstable or rarely named.
AUTO_TRAITS = {"Send", "Sync"}
UNSTABLE_TRAITS = {"StructuralPartialEq", "TrivialClone"}


def children(syntax: Syntax, ids: list[int]) -> list[Json]:
    return [syntax.crate["index"][str(id)] for id in ids]


def is_exhaustive(item: Json) -> bool:
    return "non_exhaustive" not in item["attrs"]


def function(syntax: Syntax, path: str, it: Json, outer: Json, more: tuple[str, ...] = ()) -> str:
    """A function with the same signature, which calls it."""
    types = [syntax.type(type) for _, type in it["sig"]["inputs"]]
    result = f" -> {syntax.type(it['sig']['output'])}" if it["sig"]["output"] else ""
    if types and it["sig"]["inputs"][0][0] == "self" and ELIDED in types[0]:
        types[0], result = (unelided(text, "'this") for text in (types[0], result))
        more = ("'this", *more)
    declared, where = syntax.generics(outer, it["generics"], more=more)
    names = [f"a{index}" for index in range(len(types))]
    inputs = ", ".join(f"{name}: {type}" for name, type in zip(names, types, strict=True))
    explicit = angled(type_names(it["generics"]))
    call = f"{path}{'::' * bool(explicit)}{explicit}({', '.join(names)})"
    call = f"unsafe {{ {call} }}" if it["header"]["is_unsafe"] else call
    const = "const " * it["header"]["is_const"]
    return f"{const}fn f{declared}({inputs}){result}{where} {{ {call} }}"


def constant(syntax: Syntax, path: str, type: Json, outer: Json = NO_GENERICS) -> str:
    declared, where = syntax.generics(outer)
    result = unelided(syntax.type(type), "'static")
    return f"const fn f{declared}() -> {result}{where} {{ {path} }}"


def fields(syntax: Syntax, shape: Json) -> tuple[list[tuple[str, str]], bool]:
    """The names and types of the public fields, and whether those are all."""
    kind, it = variant(shape)
    ids = it if kind == "tuple" else it["fields"] if it else []
    whole = None not in ids and not (isinstance(it, dict) and it["has_stripped_fields"])
    found = children(syntax, [id for id in ids if id is not None])
    return [(field["name"], syntax.type(field["inner"]["struct_field"])) for field in found], whole


def construction(syntax: Syntax, path: str, shape: Json, generics: Json) -> str:
    found, _ = fields(syntax, shape)
    declared, where = syntax.generics(generics)
    inputs = ", ".join(f"a{index}: {type}" for index, (_, type) in enumerate(found))
    kind, it = variant(shape)
    if kind == "tuple":
        path += f"({', '.join(f'a{index}' for index in range(len(found)))})"
    elif it:
        path += f" {{ {', '.join(f'{name}: a{index}' for index, (name, _) in enumerate(found))} }}"
    return f"fn f{declared}({inputs}) -> {syntax.this}{where} {{ {path} }}"


def struct(syntax: Syntax, path: str, item: Json, it: Json) -> Iterator[str]:
    found, whole = fields(syntax, it["kind"])
    if whole and is_exhaustive(item) and not any(UNNAMED in type for _, type in found):
        yield construction(syntax, path, it["kind"], it["generics"])
        return
    declared, where = syntax.generics(it["generics"])
    for name, type in found:
        head = f"fn f{declared}(it: &{syntax.this}) -> *const {type}{where}"
        yield f"{head} {{ &raw const it.{name} }}"


def enum(syntax: Syntax, path: str, item: Json, it: Json) -> Iterator[str]:
    arms = []
    for case in children(syntax, it["variants"]):
        name, details = f"{path}::{case['name']}", case["inner"]["variant"]
        arms.append(f"{name} {{ .. }}")
        if is_exhaustive(case):
            yield construction(syntax, name, details["kind"], it["generics"])
        if details["discriminant"]:
            yield f"assert!({name} as i128 == {details['discriminant']['value']});"
    arms += [] if is_exhaustive(item) else ["_"]
    declared, where = syntax.generics(it["generics"])
    yield f"fn f{declared}(it: {syntax.this}){where} {{ match it {{ {' | '.join(arms)} => () }} }}"


def trait(syntax: Syntax, path: str, it: Json) -> Iterator[str]:
    """Calls each method, and implements the trait with only the items that it requires."""
    path += angled(parameter["name"] for parameter in parameters(it["generics"]))
    caller, bound, required = replace(syntax, this="This"), f"This: {path}", []
    members = children(syntax, it["items"])
    for member in members:
        name, (kind, inner) = member["name"], variant(member["inner"])
        borrowed = f"<This as {path}>::{name}"
        if kind == "function":
            yield function(caller, borrowed, inner, it["generics"], (bound,))
            if not inner["has_body"]:
                required.append(f"{signature(syntax, name, inner)} {{ loop {{}} }}")
        elif kind == "assoc_type":
            required.append(f"type {name} = {borrowed};")
        else:
            required.append(f"const {name}: {syntax.type(inner['type'])} = {borrowed};")
    declared, _ = syntax.generics(it["generics"], more=[bound])
    head = f"{'unsafe ' * it['is_unsafe']}impl{declared} {path} for Own<This>"
    where = f"where Self: {syntax.bounds(it['bounds'])}"
    yield f"struct Own<This>(This); {head} {where} {{ {' '.join(required)} }}"
    if it["is_dyn_compatible"] and all("function" in member["inner"] for member in members):
        yield f"fn f{syntax.generics(it['generics'])[0]}(_: &dyn {path}) {{}}"


def signature(syntax: Syntax, name: str, it: Json) -> str:
    declared, where = syntax.generics(it["generics"])
    inputs = [
        f"{'self' if name == 'self' else '_'}: {syntax.type(type)}"
        for name, type in it["sig"]["inputs"]
    ]
    result = f" -> {syntax.type(it['sig']['output'])}" if it["sig"]["output"] else ""
    unsafe = "unsafe " * it["header"]["is_unsafe"]
    return f"{unsafe}fn {name}{declared}({', '.join(inputs)}){result}{where}"


def implementations(syntax: Syntax, ids: list[int]) -> Iterator[str]:
    """Uses the type's own methods and constants, and requires the traits that it has."""
    traits = defaultdict(list)
    for it in (item["inner"]["impl"] for item in children(syntax, ids)):
        if it["blanket_impl"] or it["is_negative"]:
            continue
        owner = syntax.type(it["for"])
        inside, members = replace(syntax, this=owner), children(syntax, it["items"])
        if not it["trait"]:
            for member in members:
                path, (kind, inner) = f"<{owner}>::{member['name']}", variant(member["inner"])
                if kind == "function":
                    yield function(inside, path, inner, it["generics"])
                else:
                    yield constant(inside, path, inner["type"], it["generics"])
            continue
        name = syntax.crate["paths"][str(it["trait"]["id"])]["path"][-1]
        if name in AUTO_TRAITS if it["is_synthetic"] else name not in UNSTABLE_TRAITS:
            types = [(member["name"], member["inner"].get("assoc_type")) for member in members]
            equal = [f"{name} = {inside.type(type['type'])}" for name, type in types if type]
            key = (owner, inside.generics(it["generics"]), tuple(type_names(it["generics"])))
            bound = inside.path(it["trait"], equal)
            traits[key].append("for<'any> " * (ELIDED in bound) + unelided(bound, "'any"))
    for (owner, (declared, where), names), bounds in traits.items():
        checker = angled([*filter(None, [declared[1:-1]]), f"This: {' + '.join(sorted(bounds))}"])
        call = f"has::{angled([*names, owner])}()"
        yield f"fn has{checker}(){where} {{}} fn f{declared}(){where} {{ {call} }}"


def uses(syntax: Syntax, path: str, item: Json) -> Iterator[str]:
    kind, it = variant(item["inner"])
    if kind == "function":
        yield function(syntax, path, it, NO_GENERICS)
    elif kind == "constant":
        yield constant(syntax, path, it["type"])
    elif kind == "trait":
        yield from trait(syntax, path, it)
    elif kind in ("struct", "enum", "type_alias"):
        this = path + angled(parameter["name"] for parameter in parameters(it["generics"]))
        if kind == "type_alias":
            declared, _ = syntax.generics(it["generics"])
            yield f"fn f{declared}(it: Box<{this}>) -> Box<{syntax.type(it['type'])}> {{ it }}"
        else:
            use = struct if kind == "struct" else enum
            yield from use(replace(syntax, this=this), path, item, it)
            yield from implementations(syntax, it["impls"])
