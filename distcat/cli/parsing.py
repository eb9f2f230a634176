"""What the commands add to click: sections of options, and a few types of value."""

import csv
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import click


class Section(NamedTuple):
    """Options that are listed together, and that reach the command as one dict."""

    title: str
    options: Sequence[click.Option]


class Sectioned(click.Command):
    """A command that gets each section as a keyword, holding only the options that were given.

    So defaults stay in one place: the library's.
    """

    def __init__(self, *args: Any, sections: Mapping[str, Section], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.sections = sections
        self._sectioned = [option for section in sections.values() for option in section.options]
        self.params += self._sectioned

    def invoke(self, ctx: click.Context) -> Any:
        for keyword, section in self.sections.items():
            values = {str(option.name): ctx.params.pop(str(option.name)) for option in section.options}
            ctx.params[keyword] = {name: value for name, value in values.items() if _given(ctx, name)}
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        own = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        for title, options in [
            ("Options", [o for o in own if o not in self._sectioned]),
            *self.sections.values(),
        ]:
            records = filter(None, (option.get_help_record(ctx) for option in options))
            with formatter.section(title):  # without click's notes on ranges, such as [x>=1]
                formatter.write_dl([(flags, text.partition("  [")[0]) for flags, text in records])


def _given(ctx: click.Context, name: str) -> bool:
    return ctx.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE


def split_commas(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> list[str]:
    """Join a repeated option's lists. An item with a comma of its own goes in double quotes."""
    try:
        return [item for row in csv.reader(values, skipinitialspace=True) for item in row if item]
    except csv.Error:
        raise click.BadParameter("Give names with commas between them, on one line.") from None


def named_numbers(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> dict[str, float]:
    """From a repeated NAME=NUMBER. The name may hold `=` too."""
    numbers = {}
    for text in values:
        name, _, number = text.rpartition("=")
        if not name:
            raise click.BadParameter(f"{text!r} does not have the form {param.metavar}.")
        numbers[name] = AMOUNT.convert(number, param, ctx)
    return numbers


class _Amount(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not 0 <= number < math.inf:
            self.fail(f"{value} is not a finite number, 0 or more.", param, ctx)
        return number


class _Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        found = re.fullmatch(r"(\d+\.?\d*(?:e\d\d?)?) ?(?:([kmgt])(i?))?b?", str(value).lower())
        if found is None:
            self.fail(f"{value!r} is not a size, such as 500MB or 4GiB.", param, ctx)
        number, prefix, binary = found.groups()
        return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


class _Count(click.ParamType):
    name = "count"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = AMOUNT.convert(value, param, ctx)
        if number < 1 or not number.is_integer():
            self.fail(f"{value} is not a whole number, 1 or more.", param, ctx)
        return int(number)


class _Seconds(click.ParamType):
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        found = re.fullmatch(r"0|(\d+\.?\d*) ?(s|ms|us)", str(value))
        if found is None:
            self.fail(f"{value!r} is not a time with its unit, such as 10ms or 0.5s.", param, ctx)
        return float(found[1] or 0) / {"ms": 1e3, "us": 1e6}.get(found[2], 1)


class _Rate(click.ParamType):
    name = "rate"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float | None:
        size = str(value).lower().removesuffix("/s")
        if size == "none":
            return None
        return SIZE.convert(size.removesuffix("bit"), param, ctx) / (8 if size.endswith("bit") else 1)


def list_of(kind: click.ParamType) -> Callable[[click.Context, click.Parameter, Any], list[Any] | None]:
    """A callback for values with commas between them."""

    def convert(ctx: click.Context, param: click.Parameter, text: str | None) -> list[Any] | None:
        return None if text is None else [kind.convert(item.strip(), param, ctx) for item in text.split(",")]

    return convert


AMOUNT = _Amount()
LARGE_COUNT = _Count()  # it may be written as 1e6
SECONDS = _Seconds()
RATE = _Rate()
SIZE = _Size()
COUNT = click.IntRange(min=1)
WHOLE = click.IntRange(min=0)
