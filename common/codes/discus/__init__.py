"""DISCUS (Pradhan and Ramchandran), as Dimakis, Prabhakaran and Ramchandran (2006, §IV-B) use it.

A source cuts one number out of each reading, and stores only syndromes of those. The collector
decodes them against a reference source that senses much the same.

The code acts on the steps from each sample to the next, so that a bias between two sensors, or a
spell of sunshine on one, is one or two errors and not a burst. Of each step it keeps the low bits,
and of the remaining high parts only a Reed-Solomon syndrome.
"""
