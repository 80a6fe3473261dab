"""lifelines as the judge of a synthetic trial."""

from lifelines import KaplanMeierFitter


def assert_curves_within_bands(real, made, study):
    """Each arm's Kaplan-Meier curve, at the quartiles of follow-up."""
    (treatment,), event = study["treatments"], study["event"]
    quartiles = real[event["time"]].quantile([0.25, 0.5, 0.75]).to_numpy()
    for arm in real[treatment].unique():
        own, synthetic = (
            KaplanMeierFitter().fit(rows[event["time"]], rows[event["status"]] == event["value"])
            for rows in (real[real[treatment] == arm], made[made[treatment] == arm])
        )
        low, high = own.confidence_interval_.asof(quartiles).to_numpy().T
        assert (
            (low < synthetic.predict(quartiles)) & (synthetic.predict(quartiles) < high)
        ).all(), arm
