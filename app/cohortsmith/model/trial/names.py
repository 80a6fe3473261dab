"""The names by which a study may call the columns and parameters of its tables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from cohortsmith.errors import RefusalError, listing, suggestion
from cohortsmith.model.trial.levels import Levels
from cohortsmith.model.trial.reading import RealTable


class Place(NamedTuple):
    """A table's column, or just its rows of one parameter."""

    table: str
    column: str
    parameter: str | None = None


class Names:
    """`copies` has, for each column that repeats another, that one.

    Within a model each place has one name: as the study calls it, or else the shortest.
    """

    def __init__(self, tables: Sequence[RealTable], levels: Mapping[str, Levels]) -> None:
        self.copies: dict[Place, Place] = {}
        self._main, self._given = tables[0].name, dict[Place, str]()
        self._places: dict[str, list[Place]] = defaultdict(list)
        self._spellings: dict[Place, list[str]] = defaultdict(list)
        self._stacked: dict[Place, str] = {}
        for table in tables:
            for spelling, place in self._spelt(table, levels[table.name]):
                for each in (spelling, f"{table.name}.{spelling}"):
                    self._places[each].append(place)
                    self._spellings[place].append(each)

    def _spelt(self, table: RealTable, levels: Levels) -> Iterator[tuple[str, Place]]:
        stacked, name = table.spec.stacked, table.name
        parameters = (
            []
            if table.parameters is None
            else table.parameters.unique(maintain_order=True).to_list()
        )
        for parameter in parameters:
            assert stacked is not None
            yield parameter, Place(name, stacked.value, parameter)
        for column in table.columns:
            by_parameter = bool(stacked) and column in levels.of_row
            if by_parameter and len(parameters) > 1:
                self._stacked[Place(name, column)] = parameters[0]
            only = parameters[0] if by_parameter and len(parameters) == 1 else None
            yield column, Place(name, column, only)
            for parameter in parameters if column not in table.keys else ():
                yield (
                    f"{parameter}.{column}",
                    Place(name, column, parameter if by_parameter else None),
                )

    def places(self, name: str) -> list[Place]:
        """All that it may mean. The fit's own table has the first claim."""
        found = [self.copies.get(place, place) for place in self._places.get(name, [])]
        own = [place for place in self._places.get(name, []) if place.table == self._main]
        return own[:1] or list(dict.fromkeys(found))

    def place(self, name: str) -> Place:
        """Raises unless it means one column or parameter."""
        places = self.places(name)
        if not places:
            plain = (each for each in self._places if each.count(".") <= name.count("."))
            raise RefusalError(
                f"No table has a column or parameter {name!r}. {suggestion(name, plain)}"
            )
        if len(places) > 1:
            choices = [f"{place.table}.{name}" for place in places]
            raise RefusalError(f"{name!r} differs between tables. Write one of {listing(choices)}.")
        if example := self._stacked.get(places[0]):
            column = places[0].column
            raise RefusalError(
                f"{name!r} has a value for each parameter. Name one, as {example!r} for its value "
                f"or {f'{example}.{column}'!r} for this column."
            )
        return places[0]

    def in_table(self, table: str, name: str) -> Place | None:
        """Even if it is a copy."""
        return next((place for place in self._places.get(name, []) if place.table == table), None)

    def is_stacked(self, place: Place) -> bool:
        return place in self._stacked

    def give(self, name: str) -> str:
        """Takes a name from the study as the one of its place, unless that has one."""
        return self._given.setdefault(self.place(name), name)

    def of(self, place: Place) -> str:
        place = self.copies.get(place, place)
        if place not in self._given:
            fitting = (each for each in self._spellings[place] if self.places(each) == [place])
            name = next(fitting, None) or ".".join(filter(None, (place.table, *place[:0:-1])))
            while self.places(name) not in ([], [place]):
                name += "'"
            self._given[place] = name
        return self._given[place]

    def unused(self, name: str) -> str:
        """For a column that only the model has."""
        while name in self._places:
            name += "'"
        return name
