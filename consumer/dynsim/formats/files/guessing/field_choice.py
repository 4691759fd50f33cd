"""Chooses a file's fields once, from its names and first rows, and says what is in doubt."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import (
    Fields,
    list_names,
    missing_field,
    recognise,
    rival_ids,
    weak_names,
)
from dynsim.formats.files.cells import UNREAD
from dynsim.formats.files.guessing import doubts
from dynsim.formats.files.guessing.doubts import Sample
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import CheckedTimes
from dynsim.formats.mapping import FieldMapping, spelling
from dynsim.formats.values import TimeReader

# The first values of a field, by its name or dotted path. None if there is no such field.
Sampler = Callable[[str], Sample | None]

ORDER = "order"  # the role of times that do not count, as a check on the order of the rows

_MOST_COLUMNS_STUDIED = 50
_MOST_COLUMNS_WATCHED = 12


def _unread(fields: Fields, names: Sequence[str]) -> list[str]:
    """Those that are worth a look, with the likeliest to hold ops first."""
    unread = [name for name in names if name not in fields]
    return sorted(unread, key=lambda n: not doubts.has_likely_op_name(n))[:_MOST_COLUMNS_STUDIED]


class FieldChooser:
    """`folder_columns` are those that the names of the file's folders give."""

    def __init__(
        self,
        mapping: FieldMapping,
        read_time: TimeReader | None,
        folder_columns: Mapping[str, str],
        notes: Notes,
    ) -> None:
        self.mapping, self.read_time = mapping, read_time
        self.needs_times = isinstance(read_time, CheckedTimes)
        self.folder_columns, self._notes = folder_columns, notes
        self.chosen: Fields | None = None
        self.op_is_guessed = False  # from --add-values, so that other values have no meaning
        self.constants: dict[str, str] = {}  # by role
        self.watched: dict[str, str] = {}  # fields that are read only to check them, by role

    def recognise(self, names: Sequence[str]) -> Fields:
        names = [*names, *(name for name in self.folder_columns if name not in names)]
        return recognise(names, self.mapping, with_time=self.read_time is not None)

    def settle(
        self,
        fields: Fields,
        names: Sequence[str],
        sample: Sampler,
        *,
        remark: str = "",
        optional: Sequence[str] = (),
    ) -> dict[str, str]:
        """Checks and announces the choice. Returns the field of each role that the file holds."""
        if not fields.op and self.mapping.op_field is None and self.mapping.add_values:
            holders = self._holders_of(self.mapping.add_values, fields, names, sample)
            self.op_is_guessed = len(holders) == 1
            fields = fields._replace(op=holders[0]) if self.op_is_guessed else fields
        held, self.chosen, self.watched = {}, fields, {}
        self._notes.reading.saw_op |= fields.op is not None and sample(fields.op) is not None
        for role, name in fields._asdict().items():
            if name is not None and name not in names and name in self.folder_columns:
                self.constants[role] = self.folder_columns[name]
            elif name is not None and (role in optional or sample(name) is not None):
                held[role] = name
            elif name is not None or role in ("user", "item"):
                is_sign = role == "op" and self.mapping.sign_field
                raise missing_field("sign" if is_sign else role, name, names)
        for refusal in weak_names([*names, *self.folder_columns], fields, self.mapping):
            raise InputError(refusal)
        self._notes.note(f"reading {fields.describe()}{remark}")
        for doubt in rival_ids([*names, *self.folder_columns], fields, self.mapping):
            self._notes.warn(doubt)
        self.look_for_ops(names, sample)
        self._look_at_times(fields, names, sample)
        self._warn_of_idle_flags(fields, names, sample)
        return held | self.watched

    def look_for_ops(self, names: Sequence[str], sample: Sampler) -> None:
        fields, mapping = self.chosen, self.mapping
        if fields is None or (mapping.op_field is not None and not mapping.sign_field):
            return
        has_ops = fields.op and not mapping.sign_field  # a removal may have a quantity above 0
        ops = (sample(fields.op) if fields.op and has_ops else None) or ()
        unused: dict[str, Sample] = {
            name: [value] for name, value in self.folder_columns.items() if name not in fields
        }
        for name in _unread(fields, names):
            values = sample(name) or ()
            # Beside an op field, another matters only in the rows that have no op.
            unused[name] = [
                v for row, v in enumerate(values) if row >= len(ops) or ops[row] is None
            ]
        for name, values in unused.items():
            self.check_unread(name, values)
        if not has_ops:
            likely = [
                n for n in _unread(fields, names) if doubts.may_come_to_hold_ops(n, unused[n])
            ]
            self.watched |= {UNREAD + name: name for name in likely[:_MOST_COLUMNS_WATCHED]}

    def check_unread(self, name: str, values: Sample, *, is_watched: bool = False) -> None:
        op = self.chosen.op if self.chosen else None
        if all(value is None for value in values):
            return
        holds_ops = doubts.holds_ops(name, values, is_watched=is_watched)
        if holds_ops and self.mapping.sign_field:
            self._notes.warn(
                f"{excerpt(name)} may tell adds from removals, but only the sign of {excerpt(op)} "
                f"is read; if it does, pass --op-field {excerpt(name)} in place of --sign-field",
                "op",
            )
        elif holds_ops:
            self._notes.warn(
                f"{excerpt(name)} may tell adds from removals, but is not read, so "
                f"{'a row with no op' if op else 'every row'} is an add; "
                f"pass --op-field {excerpt(name)}{doubts.flags_for_a_mark(name, values)} "
                "if it does, "
                f"or --op-field {excerpt(op or '')} if not",
                "op",
            )
        elif not op and doubts.holds_negatives(name, values):
            self._notes.warn(
                f"{excerpt(name)} has numbers below 0, which may be returns or dislikes, but every "
                f"row is an add; pass --sign-field {excerpt(name)} if they are, "
                "or --op-field '' if not",
                "sign",
            )

    def _holders_of(
        self, values: Sequence[str], fields: Fields, names: Sequence[str], sample: Sampler
    ) -> list[str]:
        """The unread fields that hold any of these op values."""
        wanted = set(map(spelling, values)) - {""}
        unread = _unread(fields, names)
        return [name for name in unread if wanted & set(map(spelling, sample(name) or ()))]

    def _warn_of_idle_flags(self, fields: Fields, names: Sequence[str], sample: Sampler) -> None:
        mapping = self.mapping
        given = {
            "--add-values": mapping.add_values,
            "--remove-values": mapping.remove_values,
            "--ignore-values": mapping.ignore_values,
        }
        if not fields.op and (flags := [flag for flag in given if given[flag]]):
            holders = self._holders_of(sum(given.values(), ()), fields, names, sample)
            self._notes.warn(
                f"found no op for {' or '.join(flags)} to apply to, so every row is an add; "
                "name it with --op-field" + f", such as {list_names(holders)}" * bool(holders)
            )
        if mapping.time_field and not self.read_time and ORDER not in self.watched:
            self._notes.warn("--time-field has no effect without --expire-after")

    def _look_at_times(self, fields: Fields, names: Sequence[str], sample: Sampler) -> None:
        if fields.time:
            times = sample(fields.time) or ()
            if self.needs_times and (refusal := doubts.compact_dates(times)):
                raise InputError(refusal)
            if doubt := doubts.compact_dates(times) or doubts.day_counts(times):
                self._notes.warn(
                    doubt + ", if the app has --expire-after" * (not self.needs_times), "time"
                )
        if self.needs_times or not fields.op:
            return
        if "op" in self.constants:
            self._notes.warn(
                "the op comes from the folders' names, so adds and removals count in the order of "
                "those; export the events in one run, oldest first"
            )
        with contextlib.suppress(InputError):
            time = recognise(names, self.mapping, with_time=True).time
            if time and sample(time) is not None:
                self.watched[ORDER] = time
