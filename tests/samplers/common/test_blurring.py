"""Under `keep_imputed` no rare amount is copied, and the tables are otherwise as they would have been."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srmi_spark as srmi
from srmi_spark.samplers.common.blurring.cells import Blur, first_digits, is_round, place, rounded

pytestmark = pytest.mark.filterwarnings("ignore::srmi_spark.SrmiWarning")
ROWS = 1_500


def with_gaps(columns):
    rng, frame = np.random.default_rng(1), pd.DataFrame(columns)
    return frame.assign(
        **{name: frame[name].mask(rng.random(ROWS) < 0.3) for name in frame if name not in ("x", "home")}
    )


def imputed(frame, blur=True, **settings):
    run = srmi.impute(frame, {"m": 1, "seed": 1, "nightly": {"keep_imputed": blur}} | settings)
    return run.complete(1)


def score(spread=1.0):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(ROWS)
    return x, (x + rng.standard_normal(ROWS)) * spread


AMOUNTS = {
    "unrounded": (lambda z: z, None),
    "cents": (lambda z: np.exp(8 + z).round(2), 0.01),
    "single precision": (lambda z: np.exp(8 + z).round(1).astype(np.float32), None),
    "tens": (lambda z: np.exp(12 + z).round(-1), 10),
    "quarters": (lambda z: (4 * np.exp(8 + z / 2)).round() / 4, 0.25),
    "losses": (lambda z: (20_000 * z).round(), 1),
}


@pytest.mark.parametrize("kind", AMOUNTS)
def test_a_donors_amount_moves_a_little_and_without_bias(kind):
    """One incomplete column takes one draw, so the same seed gives the same donors."""
    (x, z), (make, unit) = score(), AMOUNTS[kind]
    frame = with_gaps({"x": x, "y": make(z)})
    gaps, observed = frame["y"].isna(), frame["y"].dropna()
    donated, blurred = (imputed(frame, blur)["y"][gaps].astype(float) for blur in (False, True))
    rare = ~is_round(donated.to_numpy())
    assert donated.isin(observed).all() and rare.mean() > 0.7
    assert (blurred != donated)[rare].all() and (blurred == donated)[~rare].all()
    assert blurred[rare].isin(observed).mean() < 0.01 and blurred.between(observed.min(), observed.max()).all()
    moves = (blurred - donated)[rare] / donated[rare].abs()
    assert moves.abs().max() <= 0.01 and abs(moves.mean()) < 3.5 * moves.sem()
    assert not unit or np.allclose(blurred / unit, (blurred / unit).round(), rtol=0, atol=1e-6)


def test_round_amounts_stay_as_frequent_and_a_stray_decimal_is_blurred():
    x, z = score()
    pay = np.exp(10 + z / 3)
    frame = with_gaps({"x": x, "pay": np.where(x % 0.1 < 0.07, (pay / 50).round() * 50, pay.round())})
    shares = [(imputed(frame, blur)["pay"] % 50 == 0).mean() for blur in (False, True)]
    assert shares[0] == shares[1]
    ages = Blur(45.0, 7.0, 1.0, np.empty(0), np.empty((2, 0)))
    assert ages.spares(np.array([45.0, 45.1234])).tolist() == [True, False]


@pytest.mark.parametrize("limit", [520, 8_354.5])
def test_amounts_that_bunch_below_a_limit_stay_there(limit):
    """A round limit is never crossed, and any other by at most the rows of one cell."""
    x, z = score()
    frame = with_gaps({"x": x, "pay": (limit + np.where(z < 0, 4 * z, 700 + 1_000 * z)).round(2)})
    crossed = (imputed(frame)["pay"] <= limit) != (imputed(frame, False)["pay"] <= limit)
    assert crossed.sum() <= (0 if limit == 520 else 20 * 0.3)


def days(z):
    return pd.Timestamp("1990-01-01") + pd.to_timedelta((2_000 * z).round(), "D")


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("topped", lambda z: np.where(z > 1, 18_777.2, (100 * z).round())),
        ("clock", lambda z: (m := (900 + 120 * z).clip(0, 1_439).round()) // 60 * 100 + m % 60),
        ("trade", lambda z: 1_117 + 37 * (15 * z).round() ** 2),
        ("price", lambda z: np.exp(6 + z).round() + 0.99),
        ("lap", lambda z: (s := (2_000 + 300 * z).round()) // 60 + s % 60 / 100),
        ("born", lambda z: days(z).strftime("%d%m%Y").astype(int)),
        ("year", lambda z: (1_980 + 12 * z).round()),
        ("zip", lambda z: (50_000 + 9_000 * z).round()),
        ("month", lambda z: days(z).to_period("M").to_timestamp()),
        ("recalled", lambda z: days(z).where(z % 0.1 > 0.03, days(z).to_period("M").to_timestamp())),
        ("workday", lambda z: days(z).map(pd.offsets.BDay().rollback)),
    ],
)
def test_heaps_codes_and_set_days_are_copied(name, make):
    x, z = score()
    frame = with_gaps({"x": x, name: make(z)})
    assert imputed(frame)[name].isin(frame[name].dropna()).all()


@pytest.mark.parametrize(("seconds", "most"), [(0, "3D"), (1, "1min")])
def test_other_dates_move_by_days_and_times_by_seconds(seconds, most):
    x, z = score()
    frame = with_gaps({"x": x, "born": days(z) + pd.to_timedelta(seconds * (86_400 * (z % 0.1) * 10).round(), "s")})
    moves = (imputed(frame)["born"] - imputed(frame, False)["born"])[frame["born"].isna()].abs()
    assert moves.max() <= pd.Timedelta(most) and (moves > pd.Timedelta(0)).mean() > 0.98


def test_rules_and_households_hold():
    (x, z), home = score(), np.arange(ROWS) // 3
    wage, pension, rent = np.exp(9 + z).round(2), np.exp(7 - x).round(2), np.exp(6 + z[::3]).round(2)[home]
    parts = {"wage": wage, "pension": pension, "total": (wage + pension).round(2), "tax": (0.3 * wage).round(2)}
    frame = with_gaps({"x": x, "home": home, "rent": rent, **parts})
    frame.loc[frame["home"] % 5 == 0, "rent"] = np.nan
    columns = {"rent": {"per": "home"}, "tax": {"max": "wage"}}
    table = imputed(frame, rules=["total == wage + pension"], cluster="home", columns=columns, iterations=3)
    assert np.allclose(table["total"], table["wage"] + table["pension"], rtol=0, atol=1e-6)
    assert (table["tax"] <= table["wage"]).all() and (table.groupby("home")["rent"].nunique() == 1).all()
    for name in ("rent", *parts):
        drawn = frame.groupby("home")[name].transform("count") == 0 if name == "rent" else frame[name].isna()
        assert table[name][drawn & ~is_round(table[name].to_numpy())].isin(frame[name]).mean() < 0.02


@given(st.floats(-1e9, 1e9).filter(lambda value: abs(value) > 1e-6), st.sampled_from([0, 0.01, 0.25, 1, 500]))
def test_a_value_lies_in_its_cell(value, unit):
    blur = Blur(100.0, 3_000.0, unit, np.empty(0), np.array([[123.0], [2.0]]))
    values = rounded(np.array([value]), np.array([unit]))
    if not blur.spares(values)[0]:
        low, high, step = blur.cells(values)
        assert low <= values <= high and high - low > 2.9 * step
        assert step > place(values) / 4 or first_digits(low + (high - low) / 1e3) == first_digits(
            high - (high - low) / 1e3
        )


@given(st.integers(-999, 999), st.integers(-8, 8), st.integers(1, 9))
def test_three_digits_are_round_and_four_are_not(digits, power, last):
    assert is_round(np.array([float(f"{digits}e{power}")]))
    assert abs(digits) < 100 or last == 5 or not is_round(np.array([float(f"{digits}{last}e{power}")]))
