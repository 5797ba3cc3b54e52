"""The paper's block protocols: where to cut a chain, in which gauge, and at what depth.

`size_search` proposes sizes and places the cuts. Each proposal becomes a `partition`, whose blocks
`isometry_costs` prices. `protocol_costs` then finds its `gauge`, and offers one candidate for each
protocol.
"""
