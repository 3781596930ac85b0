"""A specification in the settings, for any channel of any instrument."""

import numpy as np
import pytest
from support.plain_bursts import bursts_of

import calnoise
from calnoise.errors import SettingsError
from calnoise.monitor.specification import checked_settings, specifications, verdicts
from calnoise.product.pooled import pool_record
from calnoise.product.record import from_dataset
from calnoise.simulate import Noise, simulate_avhrr


def settings(instrument, platform, **channels):
    return {"calibration": {"constants": {instrument: {platform: channels}}}}


def judged(bursts, channel, key, limit):
    given = settings(bursts.instrument, bursts.platform, **{f"channel_{channel}": {key: limit}})
    product = calnoise.characterise(bursts, given)
    assert product[key].sel(channel=channel) == limit
    pooled = pool_record(from_dataset(product))
    return verdicts(pooled, specifications(pooled))[product.channel.values.tolist().index(channel)]


def plain(**options):
    noise = np.random.default_rng(0).normal(0, 5, (2, 2, 300, 4))
    return bursts_of(np.rint(1000 + noise[0]), np.rint(4000 + noise[1]), **options)


def hirs():
    noise = np.rint(np.random.default_rng(0).normal(0, 5, (2, 2, 20, 48)))
    noise[1, 1] = np.nan
    identity = {"platform": "NOAA-19", "instrument": "HIRS", "period": 256.0}
    load = np.full((2, 20), 285.0)
    return bursts_of(
        1500 + noise[0], noise[1] - 1000, ["8", "20"], warm_temperature=load, **identity
    )


def avhrr():
    return simulate_avhrr(noise=Noise(allan_deviation=1.0), scans=300).bursts


@pytest.mark.parametrize(
    ("make", "channel", "key", "truth"),
    [
        (plain, "2", "specified_counts", 5.0),
        (lambda: plain(gain=np.full((2, 300), 10.0)), "2", "specified_nedt", 0.5),
        (lambda: plain(platform="FY-3C", instrument="MWHS"), "1", "specified_counts", 5.0),
        # Planck's law at 899.5 per cm gives 93.4 at 285 K, and 1.71 for each kelvin at 300 K.
        (hirs, "8", "specified_nedn", 5 / 2500 * 93.4),
        (hirs, "8", "specified_nedt", 5 / 2500 * 93.4 / 1.71),
        (hirs, "20", "specified_counts", 5.0),
        (avhrr, "1", "specified_counts", 1.0),
        (avhrr, "4", "specified_counts", 1.0),
    ],
)
def test_a_channel_meets_or_fails_what_it_is_given(make, channel, key, truth):
    bursts = make()
    assert [judged(bursts, channel, key, truth * by) for by in (1.25, 0.8)] == ["meets", "above"]


def test_a_solar_channel_must_reach_its_signal_to_noise_ratio():
    bursts = avhrr()
    bursts["reflectance_slope"] = (("channel", "scan"), np.full((len(bursts.channel), 300), 0.05))
    # 0.5 % over 0.05 % a count, for one count of noise and the rounding, is 9.6.
    assert [judged(bursts, "1", "specified_snr", limit) for limit in (8, 12)] == ["meets", "above"]


def test_it_replaces_the_built_in_one_and_the_margin_follows():
    given = settings("AVHRR", "noaa19", channel_4={"specified_nedt": 0.5, "wavenumber": 928.0})
    given["calibration"]["constants"]["AVHRR"]["noaa19"]["channel_5"] = {"specified_counts": 2}
    product = calnoise.characterise(avhrr(), given).sel(channel=["3b", "4", "5"], view="warm")
    np.testing.assert_equal(product.specified_nedt.values, [0.12, 0.5, np.nan])
    np.testing.assert_allclose(product.nedt_margin[1], 0.5 - product.pixel_nedt[1])


@pytest.mark.parametrize(
    ("instrument", "platform", "table", "message"),
    [
        ("AVHRR", "NOAA-19", {"channel_1": {"specified_nedt": 1}}, "give specified_snr or"),
        ("HIRS", "NOAA-19", {"channel_20": {"specified_nedn": 1}}, "give specified_snr or"),
        ("HIRS", "NOAA-19", {"channel_21": {"specified_nedt": 1}}, "unknown setting.*channel_21"),
        ("AVHRR", "NOAA-19", {"channel_4": {"specified_snr": 9}}, "only a solar channel"),
        ("AVHRR", "NOAA-19", {"channel_1": {"specified_srn": 9}}, "nearest is 'specified_snr'"),
        ("AVHRR", "NOAA-91", {"channel_1": {"specified_snr": 9}}, "no AVHRR platform"),
        ("MHS", "NOAA-19", {"channel_3": {"specified_nedt": 1}}, "nearest is 'channel_H3'"),
        ("MHS", "NOAA-19", {"channel_H3": {"specified_nedt": "1"}}, "must be a number"),
        (
            "MHS",
            "NOAA-19",
            {"channel_H3": {"specified_nedt": 1, "specified_counts": 1}},
            "give one",
        ),
        ("AMSUA", "NOAA-19", {"channel_3": {"specified_nedt": 1}}, "nearest is 'AMSU-A'"),
        ("MWHS", "FY-3C", {"channel_3": {"specified_ned": 1}}, "nearest is 'specified_ned[tn]'"),
        ("MWHS", "FY-3C", {"channel_3": {"specified_nedt": -1}}, "must be a number from"),
        ("MWHS", "FY-3C", {"3": {"specified_nedt": 1}}, "nearest is 'channel_3'"),
    ],
)
def test_one_that_cannot_hold_is_refused(instrument, platform, table, message):
    with pytest.raises(SettingsError, match=message):
        checked_settings(settings(instrument, platform, **table))
