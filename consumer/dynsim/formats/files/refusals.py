"""Files that people take for data, and that are not read. Each refusal says what to do instead."""

import re

from dynsim.errors import InputError

_EXPORT = "export it as CSV or Parquet"
_BINARY_KINDS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet; save it as .xlsx or CSV",
    rb"SQLite format 3\x00": "a SQLite database; export the table with sqlite3 -csv -header",
    rb".{8}DUCK.\x00": "a DuckDB database; export the table with COPY ... TO 'events.parquet'",
    rb"PGDMP[\x00-\x09]": "a PostgreSQL dump; restore it, and export the table as CSV",
    rb".{257}ustar[\x00 ]": "a tar archive; unpack it with tar -xf, and give the file or folder",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; unpack it first",
    rb"\xff\x06\x00\x00sNaPpY": "compressed with Snappy; unpack it first",
    rb"Obj\x01": f"an Avro container; {_EXPORT}",
    rb"ORC[\x00-\x1f]": f"an ORC file; {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file; {_EXPORT}",
    rb"FEA1.*\x00": "in Feather's first format; save it again with version=2",
    rb"\x93NUMPY": "a NumPy array; load it, and use SimilarityIndex.update or from_matrix",
    rb"\x80[\x02-\x05]": f"a Python pickle, which is not safe to open; {_EXPORT}",
    rb"%PDF-": "a PDF document; export the data as CSV",
}
_RULE = r"[-=─═]"
_TEXT_KINDS = {
    r"```": "Markdown; delete the lines of backticks around the data",
    r"version https://git-lfs": "a Git LFS pointer, and not the data; fetch that with git lfs pull",
    r"(?i)<(!doctype html|html|head|body|table|!--|meta)\b": (
        "a web page (HTML), and not the data; download the raw file"
    ),
    r"<\?xml": "XML; export the data as CSV or JSON Lines",
    r"(--\s*)+(PostgreSQL|MySQL|MariaDB) (database )?dump"
    r"|(?i:INSERT INTO|CREATE TABLE) \S+ ?[(V]": (
        "SQL; load it into the database, and export the table as CSV"
    ),
    # A header, and then a rule with a break for each column.
    rf"(.*\n){{0,3}}[ |+:┌╭]*{_RULE}{{2,}}[ |+:,\t┬┼]+{_RULE}{{2}}[-=─═ |+:,\t┬┼┐╮]*(\n|$)"
    r"|-\[ RECORD 1 \]": (
        "a table printed for people; export it as CSV, as psql --csv, mysql --batch, "
        "sqlite3 -csv -header and a frame's to_csv do"
    ),
}


def refuse_other_binary_kinds(head: bytes) -> None:
    for start, kind in _BINARY_KINDS.items():
        if re.match(start, head, re.DOTALL):
            raise InputError(f"this is {kind}")


def refuse_other_text_kinds(start: str) -> None:
    start = start[:4096].replace("\r\n", "\n")
    for pattern, kind in _TEXT_KINDS.items():
        if re.match(pattern, start):
            raise InputError(f"this is {kind}")
