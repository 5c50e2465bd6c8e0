"""Healing: after a disaster, survivors keep more combinations, so that as few of them suffice.

roll call   counts the nodes in reach, and finds what all of them hold
target      decides from the counts how many nodes are to suffice
voting      has the nodes sign a result, before any of them keeps less
thickening  decodes what is too thin for that, and stores more combinations
trimming    drops the surplus once every node holds its share
"""
