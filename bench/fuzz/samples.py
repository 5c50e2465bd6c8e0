"""Short texts of each kind that users give, as seeds."""

_ROME = "Europe/Rome"

# Each with the column of its sources, and the column, zone and format of its times.
LOGS = [
    (
        "time,node,temp (°C)\n2026-03-01T10:00:00Z,1,21.5\n2026-03-01T10:00:30Z,2,-3e2\n"
        "2026-03-01 10:01:00+01:00,3,\ntime,temp (°C),node\n2026-03-01T10:02:00Z,4,1\n",
        "node",
        ["time", "UTC", None],
    ),
    (
        "Logger 7\nDatum;Zeit;Id;Höhe;Größe\n25.10.2026;01:59;1;1,5;für\n25.10.2026;02:30;1;2,5;x\n"
        "25.10.2026;02:10;1;1.002,5;y\n25.10.2026;03:10;01;3;z\nSumme;;3;4;\n".encode("cp1252"),
        "Id",
        ["Datum,Zeit", _ROME, None],
    ),
    (
        '"TOA5","1","CR1000"\n"TIMESTAMP","RECORD","T"\n"TS","RN","Deg C"\n"","","Avg"\n'
        '"2026-03-29 02:30:00",1,"NAN"\n"2026-03-29 03:00:00",2,"a\nb"\n"2026-03-29 03:',
        "2",
        ["TIMESTAMP", _ROME, None],
    ),
    (
        '"Plot Title: 1"\n"#","Date Time, GMT-05:00","Temp, °F"\n1,03/04/26 01:00:00 PM,70.1\n'
        "2,03/04/26 02:00:00 PM,70.2\n3,03/13/26 12:00:00 AM,70\n".encode("utf-16"),
        "1",
        ["Date Time", "UTC", None],
    ),
    (
        "# date time epoch mote t\n2004-02-28 00:59:16.02785 3 1 19.98\n"
        "2004-02-28 01:03:16.3 11 2  \n\0\0\0\0\0\0\0\0004-02-28 01:06:16 17 3 19.1\r\n",
        "4",
        ["1,2", "-05:00", None],
    ),
    (
        '{"id": 1, "at": {"t": 1772389800.5}, "v": [1, 2]}\n# a remark\n'
        '{"ID": "2", "at": {"t": "Sun, 1 Mar 2026 18:30:00 GMT"}, "v": null}\n{"id": 3, "at"',
        "id",
        ["at.t", "UTC", None],
    ),
    (
        "Время Датчик Температура\n46082,5 1 тепло\n46083,25 2 холодно\n".encode("cp1251"),
        "2",
        ["1", _ROME, "excel"],
    ),
    (
        "時刻|温度\n01/02/03 04:05|二十\n02/02/03 04:05|5\n".encode("cp932"),
        None,
        ["1", "UTC", None],
    ),
    ("\ufeffsep=;\nt;v\n1.2.2026 10h;1\n2.2.2026 11h;2\n", "v", ["t", _ROME, "%d.%m.%Y %Hh"]),
    ("1772389800123 21.5\n1772389801123 22\n\x1a", None, ["1", "UTC", "unix_ms"]),
]

# Each with its time's setting, and a field to average.
PAYLOADS = [
    ('{"t": "2026-10-25T02:30:00", "a": {"b": [1.5, true, "x"]}}', ["t", _ROME, None], "a.b.1"),
    ('[1772389800, 2, {"x": 1e3}]', ["1", "UTC", "unix"], "2"),
    ("Sun Mar  1 18:30:00 CET 2026;1.234,5;12 %;on", ["1", "UTC", None], "2"),
    ('20260301T183000Z,"1,5",0x1F,-', ["1", "UTC", None], "2"),
    ("1st March 2026 6:30 p.m. +01:00\t21.5°C", ["1", "UTC", "dmy"], "2"),
    ("01/03/26 18:30:00.5  21.5 7", ["1,2", "America/Havana", "mdy"], "3"),
]

LAYOUTS = [
    ("positions", {"radius": 2}, "# motes\n1 0 0\n2 1.5 0\n3 1.5 1e0\n"),
    ("positions", {"radius": 2}, 'Title\nmac;x (m);y (m);z\n"a";0,5;1;2\nb;1;1,5;\nc;;;\n'),
    (
        "positions",
        {"radius": 500},
        "name,Latitude,Longitude\na,45.001,7.001\nb,45°0'5\"N,7°0'1\"E\nc,45.002 N,7.0\n",
    ),
    ("positions", {"radius": 500, "coordinates": "lat-lon"}, "1,45.001,179.999\n2,45,-180\n"),
    ("positions", {"radius": 2}, '{"a": [0, 1], "b": {"x": "1", "y": 1, "z": 1}}'),
    ("positions", {"radius": 2}, '{"node": 1, "pos": [0, 1]}\n[2, 1, 1]\n'),
    (
        "positions",
        {"radius": 500},
        '{"features": [{"properties": {"name": "a"}, "geometry": {"type": "Point", '
        '"coordinates": [7, 45]}}, {"id": 2, "gps": {"lat": 45.001, "lng": 7}}]}',
    ),
    ("links", {}, "1 2\n2 3\n3 9\n"),
    ("links", {"min_quality": 0.4}, "src,dst,pdr\n1,2,0.9\n2,1,50%\n2,3,\n2,1,0.7\n3,2,1\n"),
    (
        "graph",
        {},
        '{"collection": [{"nodes": [{"id": "a", "location": {"lat": 51.3, "lon": 12.3}}, '
        '{"id": "b", "lat": 51.31, "lon": 12.3}], "links": [{"source": "a", "target": "b"}]}]}',
    ),
    (
        "graph",
        {},
        '{"nodes": [{"id": [0, 1], "x": 0, "y": 1}, {"id": 2.0, "x": 1, "y": 2}, 3], '
        '"edges": [{"from": [0, 1], "to": {"id": 2}}, {"from": 2, "to": 3}]}',
    ),
]

# The sections of node.toml that `init` leaves out.
EXTRAS = """metrics = "[::1]:9100"
[mesh]
any = 2
options = {rounds = 4}
[discovery]
range = 5
interfaces = ["lo"]
[mqtt]
broker = "localhost:1883"
topics = ["a/+/b", "c/#"]
time = 1
timezone = "Europe/Rome"
time_format = "%Y-%m-%d %H:%M"
"""

FLAGS = {
    "since": ["2026-03-01T18:30+01:00", "-2.5h"],
    "timezone": [_ROME, "+02:00"],
    "time": ["date, 2"],
    "time-format": ["%d/%m/%Y %H:%M:%S.%f %z"],
    "topic": ["a/+/#"],
    "source": ["1"],
    "resolution": ["0.05"],
    "duration": ["1.5e-3 min"],
    "size": ["64KiB"],
    "address": ["[fe80::1%lo]:7000", "a.example.:1"],
}
