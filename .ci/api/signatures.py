"""Writes the types, bounds and functions of rustdoc's JSON much as Rust would."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from workspace import Json, variant


def listed(before: str, parts: Iterable[str], after: str = "") -> str:
    """Joins `parts` with commas between `before` and `after`, or returns nothing if there are none."""
    text = ", ".join(parts)
    return f"{before}{text}{after}" if text else ""


@dataclass(frozen=True)
class Signatures:
    """`name` gives the name to write for the id of a type or trait, and `self_type` is written for `Self`."""

    name: Callable[[int], str]
    self_type: str = "Self"

    def type(self, value: Json) -> str:
        kind, inner = variant(value)
        match kind:
            case "resolved_path":
                return self.path(inner)
            case "generic" | "primitive":
                return self.self_type if inner == "Self" else str(inner)
            case "tuple":
                return f"({', '.join(map(self.type, inner))}{',' if len(inner) == 1 else ''})"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref":
                lifetime = "" if inner["lifetime"] in (None, "'_") else f"{inner['lifetime']} "
                return f"&{lifetime}{'mut ' if inner['is_mutable'] else ''}{self.type(inner['type'])}"
            case "raw_pointer":
                return f"*{'mut' if inner['is_mutable'] else 'const'} {self.type(inner['type'])}"
            case "impl_trait":
                return f"impl {self.bounds(inner)}"
            case "dyn_trait":
                traits = sorted(self.path(bound["trait"]) for bound in inner["traits"])
                return "dyn " + " + ".join(filter(None, [*traits, inner["lifetime"]]))
            case "function_pointer":
                return self.function({**inner, "generics": {"params": [], "where_predicates": []}})
            case "qualified_path":
                return f"{self.type(inner['self_type'])}::{inner['name']}{self.arguments(inner['args'])}"
        raise ValueError(f"rustdoc wrote a kind of type that this script does not know: {value}")

    def path(self, path: Json) -> str:
        return self.name(path["id"]) + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        if arguments is None:
            return ""
        kind, inner = variant(arguments)
        if kind == "parenthesized":
            return self.call(map(self.type, inner["inputs"]), inner["output"])
        parts = [self.term(argument) for argument in inner["args"] if argument != {"lifetime": "'_"}]
        for constraint in inner["constraints"]:
            kind, binding = variant(constraint["binding"])
            text = f" = {self.term(binding)}" if kind == "equality" else f": {self.bounds(binding)}"
            parts.append(constraint["name"] + text)
        return listed("<", parts, ">")

    def term(self, term: Json) -> str:
        """Writes a generic argument, which is a type, a lifetime or a constant."""
        kind, inner = variant(term)
        return self.type(inner) if kind == "type" else str(inner if kind == "lifetime" else inner["expr"])

    def bounds(self, bounds: list[Json]) -> str:
        return " + ".join(sorted(map(self.bound, bounds)))

    def bound(self, bound: Json) -> str:
        kind, inner = variant(bound)
        if kind == "trait_bound":
            return ("?" if inner["modifier"] == "maybe" else "") + self.path(inner["trait"])
        if kind == "use":
            return f"use<{', '.join(variant(captured)[1] for captured in inner)}>"
        return str(inner)

    def generics(self, generics: Json) -> tuple[str, str]:
        """Returns the list of parameters, and a `where` clause with all bounds, wherever they were written."""
        parameters, clauses = [], []
        for parameter in generics["params"]:
            name, (kind, inner) = parameter["name"], variant(parameter["kind"])
            if kind == "const":
                parameters.append(f"const {name}: {self.type(inner['type'])}")
            elif kind == "lifetime":
                parameters.append(name)
                clauses += [f"{name}: {other}" for other in inner["outlives"]]
            elif not inner["is_synthetic"]:
                parameters.append(name + (f" = {self.type(inner['default'])}" if inner["default"] else ""))
                clauses += [f"{name}: {self.bound(bound)}" for bound in inner["bounds"]]
        for kind, inner in map(variant, generics["where_predicates"]):
            if kind == "lifetime_predicate":
                clauses += [f"{inner['lifetime']}: {other}" for other in inner["outlives"]]
            else:
                clauses += [f"{self.type(inner['type'])}: {self.bound(bound)}" for bound in inner["bounds"]]
        return listed("<", parameters, ">"), listed(" where ", sorted(set(clauses)))

    def call(self, inputs: Iterable[str], output: Json) -> str:
        return f"({', '.join(inputs)})" + (f" -> {self.type(output)}" if output else "")

    def function(self, function: Json) -> str:
        """Leaves out the names of the arguments, on which no caller depends."""
        header, signature = function["header"], function["sig"]
        words = [word for word in ("async", "unsafe") if header[f"is_{word}"]]
        if header["abi"] != "Rust":
            words.append(f'extern "{variant(header["abi"])[0]}"')
        inputs = (
            f"self: {Signatures(self.name).type(value)}" if name == "self" else self.type(value)
            for name, value in signature["inputs"]
        )
        parameters, clause = self.generics(function["generics"])
        return " ".join([*words, f"fn{parameters}{self.call(inputs, signature['output'])}{clause}"])
