"""Computing with a flow: train, sample, analyse, judge. Nothing here knows of a run folder."""
