"""What an output file's name says of its contents."""

from collections.abc import Callable
from pathlib import Path

from anyk.collector.export.compression import COMPRESSIONS, Compression
from anyk.collector.export.writers import FORMATS, SEALED_FORMATS
from anyk.common.errors import InputError

_FORMAT_OF = {form: form for form in FORMATS} | {"ndjson": "jsonl", "pq": "parquet", "lp": "influx"}
# Readings may be lines of these themselves, so such an ending gets only a warning.
_OTHER_TEXT = {"json", "geojson", "tsv", "tab", "xml", "html", "htm", "yaml", "yml", "toml", "sql"}
_OTHER_BINARY = {
    *("xls", "xlsm", "xlsb", "ods", "numbers", "doc", "docx", "odt", "pdf"),
    *("zip", "7z", "rar", "tar", "tgz", "tbz2", "txz", "lz", "lz4", "lzma", "lzo", "br", "z"),
    *("gzip", "bzip2", "snappy", "sqlite", "sqlite3", "db", "duckdb", "mdb", "accdb", "dbf"),
    *("arrow", "feather", "avro", "orc", "h5", "hdf", "hdf5", "nc", "mat", "npy", "npz"),
    *("pkl", "pickle", "rds", "rdata", "sav", "dta", "msgpack", "cbor", "bson"),
}


def compression_of(path: Path | None) -> Compression | None:
    return COMPRESSIONS.get(_ending(path)) if path else None


def format_of(
    path: Path | None, given: str | None, tell: Callable[[str], None], default: str = "lines"
) -> str:
    """The format to write. Raises if the file would not be what its name says."""
    if path is None:
        return given or default
    is_compressed = compression_of(path) is not None
    ending = _ending(Path(path.stem) if is_compressed else path)
    named = _FORMAT_OF.get(ending)
    form = given or named or default
    if ending in _OTHER_BINARY or ending in COMPRESSIONS:
        raise InputError(
            f"anyk cannot write the format .{ending}; end {path.name} in .txt, .csv, .jsonl or .lp "
            f"(then .gz, .bz2, .xz or .zst, to compress), .parquet or .xlsx"
        )
    if named and named != form and {named, form} & {*SEALED_FORMATS}:
        raise InputError(f"the ending of {path.name} contradicts --format {form}; change either")
    if is_compressed and form in SEALED_FORMATS:
        raise InputError(f"the format {form} is compressed already; take {path.suffix} off")
    if ending in _OTHER_TEXT and not given:
        tell(
            f"{path.name} gets each reading as a line; --format jsonl or csv adds its fields."
            if form == "lines"
            else f"{path.name} gets the format {form}; --format chooses another."
        )
    return form


def _ending(path: Path) -> str:
    return path.suffix[1:].lower()
