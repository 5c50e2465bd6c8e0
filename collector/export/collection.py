"""What a collection returns."""

from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from anyk.collector.export.table import Table
from anyk.common.data.packets import Reading
from anyk.common.extras import require_extra

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


@dataclass(frozen=True)
class Collection:
    """The result of `Mesh.collect`: the recovered readings, and whether any are missing."""

    readings: list[Reading]
    # False where `anyk collect` would exit with 3.
    is_complete: bool
    # What `anyk collect --report` writes.
    report: dict[str, Any] = field(repr=False)
    # The sources that were not heard, each with the `time_us` of its last known reading, if any.
    unreached_sources: dict[str, int | None] = field(default_factory=dict)

    def to_arrow(self) -> "pa.Table":
        """As `anyk collect --table`. A column's unit is in its field's metadata, under `unit`."""
        require_extra("pyarrow", "pandas", "an Arrow table")
        import pyarrow as pa

        from anyk.collector.export.parquet import arrow_schema

        with closing(Table()) as table:
            table.add(self.readings)
            schema = arrow_schema(*table.finish())
            batches = [pa.record_batch(chunk, schema=schema) for chunk in table.chunks()]
        return pa.Table.from_batches(batches, schema)

    def to_pandas(self) -> "pd.DataFrame":
        """As `anyk collect --table`. `attrs["units"]` has the columns' units."""
        require_extra("pandas", "pandas", "a DataFrame")
        import pandas as pd
        import pyarrow as pa

        table = self.to_arrow()
        frame: pd.DataFrame = table.to_pandas()
        # By default, a gap would make floats of integers and objects of booleans.
        nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
        for name, column in zip(table.column_names, table.columns, strict=True):
            if column.null_count and column.type in nullable:
                frame[name] = column.to_pandas(types_mapper=nullable.get)
        units = {
            each.name: each.metadata[b"unit"].decode() for each in table.schema if each.metadata
        }
        frame.attrs["units"] = units
        return frame
