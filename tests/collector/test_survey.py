from anyk.collector.query.survey import Survey
from anyk.common.data.ranges import Ranges
from anyk.common.storage.holdings import Acquainted, Form, Holding, Holdings, Keeping
from anyk.deploy.layout.topology import grid
from support.simulated import Sim

SERIES = "1", 1
FIRST_TEN, ALL = Ranges.between(0, 10), Ranges.between(0, 20)


def let_go(any_m, *each_nodes):
    keeping = Acquainted(Keeping(up_to_bytes=10**6), {})
    accounts = {
        str(node): Holdings([each] if each else [], True, [], (), keeping)
        for node, each in enumerate(each_nodes, 1)
    }
    return Survey(Sim(grid(6, 1), any=any_m), accounts).excuses().let_go.get(SERIES)


def test_eviction_excuses_a_loss_only_if_the_evicted_combinations_would_have_sufficed():
    form = Form(0, True, 5, share=2)
    holder = Holding(*SERIES, 20, forms={form: ALL})
    evictor = Holding(
        *SERIES, 20, 10, forms={form: ALL - FIRST_TEN}, dropped=10, dropped_shares={2: FIRST_TEN}
    )
    assert let_go(5, holder, evictor, None, None) is None
    assert let_go(5, holder, evictor, evictor, None) == FIRST_TEN


def test_a_namesake_is_let_go_only_as_far_as_nodes_have_dropped_packets():
    each = Holding(*SERIES, 20, 10, forms={Form(0, True, 3): ALL}, contested=ALL, dropped=2)
    assert let_go(3, *[each] * 4) == Ranges.between(0, 2)
