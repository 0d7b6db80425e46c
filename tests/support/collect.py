"""The elements of a collection, from a pipeline that runs in this process."""

from itertools import count

import apache_beam as beam

_lists = {}
_numbers = count()


def _keep(element, number):
    _lists[number].append(element)


class Collected(list):
    """Fills as the pipeline runs. Beam copies every DoFn, so the DoFn finds this list by its number."""

    def __init__(self, collection):
        number = next(_numbers)
        _lists[number] = self
        collection | f"Collect {number}" >> beam.Map(_keep, number)
