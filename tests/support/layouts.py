from functools import partial

from bench.layouts import LAYOUTS
from support import shared_data

REAL_LAYOUTS = {name: partial(read, shared_data) for name, read in LAYOUTS.items()}
