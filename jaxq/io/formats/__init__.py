"""Turns the bytes of a file, or a data frame, into a table of strings.

The table's index is the line number. Its `attrs` carry what later stages need to know:
    skipped: the reason why each unusable line was skipped.
    points: the columns of typed numbers, whose decimal mark is known to be a point.
    separator: the column separator of a text file.
    zones: the time zone of each typed column, or None.
    later_origin: the days by which a workbook's epoch is later than Excel's usual one.
    clock, labels, metrics: the kind of times, the label columns and the metric names of a
        Prometheus reply.
"""
