import itertools

from torch.profiler import ProfilerActivity, profile


def peak_bytes(function):
    """The most that torch's CPU allocator held at once, beyond what it held before the call."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events))
