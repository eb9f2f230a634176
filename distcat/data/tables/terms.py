"""Terms: a term turns some columns of a table into a run of features.

To add a kind, write a subclass of `Term` and give it a line in `TERMS`.
"""

from __future__ import annotations

from abc import abstractmethod
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from distcat.arrays import Array

# By kind, in the order of the notes. Saved models name the kinds, so none is ever renamed or removed.
TERMS = {
    "numeric": "distcat.data.tables.features:Numeric",
    "one-hot": "distcat.data.tables.features:OneHot",
    "hashed": "distcat.data.tables.features:Hashed",
    "product": "distcat.data.tables.formulas.products:Product",
}


class Entries(NamedTuple):
    """A term's k entries for each row of a batch. Zeros are left out, and entries in one slot add up."""

    values: Array  # (rows, k); k may differ between batches
    slots: Array | int  # which of the term's features each value belongs to; broadcasts to (rows, k)
    gaps: Array  # marks the rows with a missing cell
    unseen: Array | None = None  # marks the rows whose levels were not seen in training
    counts: Array | None = None  # if rows differ much in k: each row's, and the values and slots are flat

    def flat(self) -> tuple[Array, Array, Array]:
        """The values, slots and counts."""
        if self.counts is not None:
            return self.values, np.asarray(self.slots), self.counts
        rows, k = self.values.shape
        return self.values.ravel(), np.broadcast_to(self.slots, (rows, k)).ravel(), np.full(rows, k)


class Usage(NamedTuple):
    """What a term's entries amount to over some rows."""

    stored: int  # non-zeros; an upper bound will do
    gaps: int = 0
    single: bool = False  # float32 holds them exactly
    unseen: int = 0
    example: str = ""  # the first unseen level

    def merge(self, later: Usage) -> Usage:
        return Usage(
            stored=self.stored + later.stored,
            gaps=self.gaps + later.gaps,
            single=self.single and later.single,
            unseen=self.unseen + later.unseen,
            example=self.example or later.example,
        )


class Term(Protocol):
    """A term pickles and never changes. `survey` and `entries` run on workers, and get its columns."""

    kind: ClassVar[str]  # its key in `TERMS`
    title: ClassVar[str]  # heads the note that lists such terms
    gap_note: ClassVar[str]  # heads the note that counts their missing cells
    unit: ClassVar[str] = "feature"  # what the note calls each; "" if the width goes without saying

    if TYPE_CHECKING:  # so that a subclass can make either a field

        @property
        def columns(self) -> tuple[str, ...]: ...  # as the training table calls them

        @property
        def width(self) -> int: ...

    @property
    def dense(self) -> bool:
        """Whether k is the width, and the slots are in order."""
        return False

    @property
    def is_categorical(self) -> bool:
        """Whether it has a feature for each level, and a row has one level."""
        return False

    @property
    def label(self) -> str:
        """The term's own name."""
        return ":".join(self.columns)

    @property
    def level_columns(self) -> tuple[str, ...]:
        """Those of its columns whose cells can be unseen levels."""
        return self.columns

    @property
    def version(self) -> int:
        """The earliest version of the stored encoding that can hold this term."""
        return 1

    @staticmethod
    def survey(*args: Any, **kwargs: Any) -> Any:
        """From the `Cells` of each column and a recipe's settings, a summary of one training batch.

        Summaries pickle, and are joined in input order by `summary.merge(later)`. A formula surveys for
        all its terms at once, so they have neither this nor `settle`.
        """
        raise TypeError("no recipe makes this term")

    @classmethod
    def settle(cls, *args: Any, **kwargs: Any) -> tuple[Self, Usage]:
        """From the whole table's summary, each column's name and the settings, the term and its usage."""
        raise TypeError("no recipe makes this term")

    @abstractmethod
    def entries(self, *args: Any, **kwargs: Any) -> Entries:
        """From the `Cells` of each column, the entries of one batch."""

    @abstractmethod
    def name(self, slot: int) -> str: ...

    def origins(self) -> dict[str, Any]:
        """Columns of the coefficient table: "feature", and any "kind", "level" and "mean"."""
        return {"feature": pa.array(map(self.name, range(self.width)), pa.string())}

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """All but the kind. It must equal itself after a trip through JSON, so it holds no tuples."""

    @classmethod
    @abstractmethod
    def from_json(cls, stored: dict[str, Any]) -> Self | None:
        """None if `stored` has not the form that `to_json` gives."""


class Recipe(NamedTuple):
    """A term that is asked for, and that the survey has yet to settle."""

    term: type[Term]
    columns: tuple[str, ...]
    settings: dict[str, Any]


def recipe(kind: str, *columns: str, **settings: Any) -> Recipe:
    """An item for `read(..., _terms=[...])`. That option is not public."""
    return Recipe(resolve_name(TERMS[kind]), columns, settings)


def from_json(stored: dict[str, Any]) -> Term:
    kind = stored["kind"]
    if kind not in TERMS:
        raise ValueError(f"it has a term of the kind {kind!r}, which this distcat lacks")
    if (term := resolve_name(TERMS[kind]).from_json(stored)) is None:
        raise ValueError("unknown kind of feature")
    return term
