"""The paper's block protocols: where to cut a chain, in which gauge, and at what depth.

`size_search` proposes sizes through `placement`. `layouts` makes each a `layout`, finds its `gauge`
and prices it by `isometry_costs`. A `priced_layout` then offers one candidate for each protocol, by
`protocol_costs`.
"""
