"""The paper's block protocols: where to cut a chain, in which gauge, and at what depth.

`size_search` proposes sizes and places the cuts. `partitions` makes each a `partition`, finds its
`gauge` and prices it by `isometry_costs`. `protocol_costs` then offers one candidate for each
protocol.
"""
