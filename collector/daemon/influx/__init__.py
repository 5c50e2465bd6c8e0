"""Feeds InfluxDB or VictoriaMetrics, for `anyk collect --follow --influx`."""
