"""redis-py's own calls for indexes and queries, in both versions of the protocol. The argument is the port."""

import sys

import redis
from redis.commands.search import reducers
from redis.commands.search.aggregation import AggregateRequest, Desc
from redis.commands.search.field import GeoField, NumericField, TagField, TextField
from redis.commands.search.index_definition import IndexDefinition, IndexType
from redis.commands.search.query import GeoFilter, NumericFilter, Query


def check(client: redis.Redis) -> None:
    index = client.ft("shop")
    fields = [TagField("colour"), NumericField("price", sortable=True), TextField("name", weight=2), GeoField("place")]
    index.create_index(fields, definition=IndexDefinition(prefix=["item:"], index_type=IndexType.HASH))
    for number, colour in enumerate(["red", "red", "blue"]):
        item = {"colour": colour, "price": number, "name": "wool socks", "place": f"{number},0"}
        client.hset(f"item:{number}", mapping=item)

    query = Query("@colour:{$colour} sock").sort_by("price", asc=False).paging(0, 1).return_fields("price").dialect(2)
    found = index.search(query, query_params={"colour": "red"})
    assert (found.total, [(item.id, item.price) for item in found.docs]) == (2, [("item:1", "1")]), found
    filtered = Query("*").add_filter(NumericFilter("price", 0, 5, minExclusive=True))
    found = index.search(filtered.add_filter(GeoFilter("place", 0, 0, 150)).no_content())
    assert [item.id for item in found.docs] == ["item:1"], found

    groups = AggregateRequest("*").group_by("@colour", reducers.count().alias("n")).sort_by(Desc("@n"))
    rows = index.aggregate(groups).rows
    assert rows == [["colour", "red", "n", "2"], ["colour", "blue", "n", "1"]], rows
    assert int(index.info()["num_docs"]) == 3
    assert "NUMERIC" in index.explain("@price:[1 2]")
    index.dropindex(delete_documents=True)
    assert client.dbsize() == 0


check(redis.Redis(port=int(sys.argv[1]), decode_responses=True))
check(redis.Redis(port=int(sys.argv[1]), decode_responses=True, protocol=2))
