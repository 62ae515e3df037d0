from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read_events(folder):
    """{tag: {step: value}} from a folder of event files."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}
