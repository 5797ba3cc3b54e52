"""The paper's block protocols: where to cut a chain, in which gauge, and at what depth.

size_search        scans the block sizes roughly, and prices the best proposals exactly
placement          where the cuts go, for one size
partition          a chain cut into blocks, and what all partitions of one chain share
priced_partition   a partition with an isometry, which offers a candidate for each protocol
gauge              the gauge of the cuts that makes success likeliest
isometry_costs     the depth of one block's isometry
protocol_costs     the expected depth of each protocol, from the depths of its stages
"""
