"""A test that checks only the runs that succeed would pass if none did. So it counts them."""

import functools

_outcomes = []


def succeeded(result):
    _outcomes.append(bool(result.success))
    return _outcomes[-1]


def successes(least):
    """Fail unless `succeeded` was true this often. It may be a function of the arguments."""

    def decorate(test):
        @functools.wraps(test, updated=())  # without hypothesis's marks, which are for its own test
        def counted(**arguments):
            _outcomes.clear()
            test(**arguments)
            assert sum(_outcomes) >= (least(**arguments) if callable(least) else least)

        return counted

    return decorate
