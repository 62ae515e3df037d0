from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read_events(folder):
    """{tag: {step: value}} by step, since files opened in one second sort in any order."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    tags = events.Tags()["scalars"]
    return {tag: dict(sorted((e.step, e.value) for e in events.Scalars(tag))) for tag in tags}
