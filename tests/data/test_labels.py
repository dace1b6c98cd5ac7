"""Tables are read by their labels, or the call says why not."""

import collections
import io

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from exact import kalman
from helpers import KEY, LG, emitting, flat, seeded, series, with_methods

import paris_jax as pj
from paris_jax._data.reading import Reader
from paris_jax._modelling.probe import prepare_model
from paris_jax.distributions import Joint, Normal

pytestmark = pytest.mark.filterwarnings("error")
EXACT, YS, DAYS = pj.Exact(), series(LG, 120), pd.date_range("2020", periods=120)
SHIFTED = with_methods(emission=lambda m, x, u: Normal(x + u, 0.9))
REGRESSION = with_methods(emission=lambda m, x, u: Normal(x + u @ jnp.array([2.0, -1]), 0.9))
US = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), columns=["price", "rain"])
LIVE = pj.online_filter(REGRESSION, smoother=EXACT)


def exact(*each):
    return pytest.approx(sum(kalman.smooth(flat(LG), ys).log_likelihood for ys in each), abs=2e-3)


def read(ys, inputs=None, model=LG):
    return Reader(prepare_model(model)).several(ys, inputs)


def test_a_list_that_fits_as_a_panel_and_as_vectors_is_asked_about():
    each, us = list(YS.reshape(10, 12)), [np.linspace(0, 1, 12)] * 10
    ys = [y + u for y, u in zip(each, us, strict=True)]
    with pytest.raises(ValueError, match=r"10 series of 12 steps.*pj.Panel\(ys\)"):
        read(ys, us, SHIFTED)
    assert [a.length for a in read(np.array(ys), us, SHIFTED)] == [10]
    assert pj.log_likelihood(KEY, SHIFTED, pj.Panel(ys), EXACT, inputs=us) == exact(*each)
    with pytest.raises(ValueError, match="panel of 10 series, and this call takes one"):
        pj.predict(KEY, SHIFTED, pj.Panel(ys), inputs=us)


@pytest.fixture(scope="module")
def begun():
    return LIVE.run(KEY, YS[:100] + US[:100] @ [2, -1], inputs=US[:100]).state


@pytest.mark.parametrize(
    "later",
    [
        US[["rain", "price"]],
        US.assign(note="dry")[["note", "rain", "price"]],
        US[["rain", "price"]].rename(columns=lambda name: name.upper() + " "),
        pl.DataFrame({"rain": US.rain.to_numpy(), "price": US.price.to_numpy()}),
        US.to_numpy(),
        US[["rain", "price"]].to_records(index=False),
        US[["rain", "price"]].to_dict("records"),
        [row for _, row in US[["rain", "price"]].iterrows()],
    ],
    ids=["order", "extra", "case", "polars", "array", "records", "dicts", "rows"],
)
def test_later_columns_are_matched_by_name_after_a_checkpoint(begun, later, tmp_path):
    pj.save(tmp_path / "run.npz", begun)
    state = pj.load(tmp_path / "run.npz", like=LIVE.init(KEY, 0.0, np.zeros(2)))
    ys = np.asarray(YS + US @ [2, -1])
    assert LIVE.resume(state, ys[100:], inputs=later[100:]).log_likelihood == exact(YS)
    future = pj.forecast(KEY, state, 1, inputs=later[100:101])[1]
    mean = 0.8 * state.particles.mean() + US.iloc[100] @ [2, -1]
    assert abs(future.mean() - mean) < 4 * future.std() / 1000**0.5


Row = collections.namedtuple("Row", "rain price")


@pytest.mark.parametrize(
    "row", [{"rain": 1, "price": 3}, pd.Series({"rain": 1, "price": 3}), Row(1, 3)], ids=type
)
def test_a_live_row_is_matched_by_name(begun, row):
    by_name, in_order = (LIVE.step(begun, 5.0, u)[1] for u in (row, np.array([3.0, 1])))
    assert by_name.log_likelihood == in_order.log_likelihood > -2


def test_columns_that_do_not_match_are_named(begun):
    with pytest.raises(ValueError, match=r"\['rain', 'cost'\], but .* \['price', 'rain'\]"):
        LIVE.resume(begun, YS, inputs=US.set_axis(["rain", "cost"], axis=1))
    with pytest.raises(ValueError, match="Rename them"):
        LIVE.resume(begun, YS, inputs=US.set_axis(["cost", "rain"], axis=1))


def test_the_series_of_a_panel_are_matched_by_name():
    first, second = read([YS, YS[:9]], [US, US[["rain", "price"]][:9]], REGRESSION)
    np.testing.assert_array_equal(second.us, first.us[:9])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_columns_of_a_joint_are_found_by_name(frame):
    model = emitting(lambda x: Joint({"north": Normal(x, 1), "south": Normal(-x, 2)}))
    (found,) = read(frame({"south": -YS, "day": DAYS.to_numpy(), "north": YS}), model=model)
    np.testing.assert_array_equal([found.ys["north"], -found.ys["south"]], [YS, YS])
    with pytest.raises(ValueError, match=r"the model's are \['north', 'south'\]"):
        read(frame({"south": YS, "west": YS}), model=model)


def test_a_list_of_polars_series_is_a_panel():
    each = [YS[:40], YS[40:]]
    assert pj.log_likelihood(KEY, LG, list(map(pl.Series, each)), EXACT) == exact(*each)


@seeded(10)
@hypothesis.given(st.permutations(range(4)), st.booleans(), st.booleans())
def test_a_long_table_is_a_panel(order, time_first, by_time):
    each = {f"unit {k}": pd.Series(YS[k * 30 :][: 20 + k], DAYS[: 20 + k]) for k in order}
    table = (
        pd.concat(each).sort_index(level=1, sort_remaining=False) if by_time else pd.concat(each)
    )
    table = table.swaplevel() if time_first else table
    found = read(table, -table.to_numpy(), SHIFTED)
    assert sorted(a.ys.tolist() for a in found) == sorted(a.tolist() for a in each.values())
    assert all(np.array_equal(a.us, -a.ys) for a in found)


def test_years_and_months_are_one_series():
    index = pd.MultiIndex.from_product([range(2000, 2010), range(1, 13)])
    with pytest.raises(ValueError, match="Name the levels"):
        read(pd.Series(YS, index))
    assert len(read(pd.Series(YS, index).rename_axis(["year", "month"]))) == 1


@pytest.mark.parametrize(
    ("levels", "names", "count"),
    [
        ([range(2000, 2030), range(1, 5)], ["fy", "qtr"], 1),
        ([range(2000, 2030), ["Q1", "Q2", "Q3", "Q4"]], None, 1),
        ([range(30), range(4)], ["wave", "pid"], 4),
        ([range(30), list("abcd")], ["turn", None], 4),
        ([range(1990, 1994), range(30)], ["cohort", "age"], 4),
        ([range(4), range(30)], None, 4),
    ],
)
def test_times_are_told_from_units(levels, names, count):
    assert len(read(pd.Series(YS, pd.MultiIndex.from_product(levels, names=names)))) == count


def test_labels_that_leave_a_doubt_are_refused():
    months = pd.MultiIndex.from_product([range(2000, 2010), range(1, 13)], names=["year", "month"])
    doubtful = {
        "unevenly": pd.Series(YS, months).drop(2004),
        "Level 1 .* a unit or a time": pd.Series(YS, months).rename_axis(["a", "b"]),
        "'shop' of `ys` repeats": pd.Series(YS, pd.Index(np.arange(120) // 30, name="shop")),
    }
    for words, ys in doubtful.items():
        with pytest.raises(ValueError, match=words):
            read(ys)


def test_a_panel_takes_a_dict_a_wide_table_or_groups():
    wide, long = pd.DataFrame({"a": YS[:60], "b": YS[60:]}), pd.Series(YS)
    with pytest.raises(ValueError, match=r"columns \['a', 'b'\].*pj.Panel\(ys\)"):
        read(wide)
    for given in (wide, dict(wide), long.groupby(long.index // 60)):
        np.testing.assert_array_equal([a.ys for a in read(pj.Panel(given))], YS.reshape(2, 60))


HOURS = pd.date_range("2021-03-01", periods=1500, freq="h")
TRADING = pd.bdate_range("2020", periods=128).delete([0, 13, 33, 34, 35, 36, 37, 90])


@pytest.mark.parametrize(
    "index",
    [
        TRADING,
        TRADING.strftime("%d/%m/%Y"),
        pd.date_range("2020", periods=120, freq="MS").strftime("%d/%m/%Y"),
        pd.Index(np.arange(120) % 52 + 1, name="week"),
        TRADING.strftime("%Y%m%d").astype(int),
        pd.bdate_range("2020", periods=120, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        *(pd.date_range("2020", periods=120, freq=a) for a in ("ME", "BME", "QS", "SMS", "W")),
        *(pd.date_range("2021-03-26", periods=120, freq=a, tz="Europe/Paris") for a in "hD"),
        pd.period_range("2000", periods=120, freq="M"),
        HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin([9, 10, 11, 14, 15])][:120],
        HOURS[:120] + pd.to_timedelta(np.arange(120) % 7, "min"),
        pd.Index(range(1871, 1991)),
        pd.bdate_range("2021-02", periods=120, tz="Europe/London"),
        pd.bdate_range("2021-02", periods=120, tz="Europe/London").tz_convert("UTC"),
        pd.bdate_range("2020", periods=120, freq="C", weekmask="Tue Wed Thu Fri Sat Sun"),
        pd.MultiIndex.from_product([DAYS[:5], range(24)], names=["date", "hour"]),
        pd.MultiIndex.from_arrays(
            [DAYS.year, DAYS.month, DAYS.day], names=["year", "month", "day"]
        ),
        pd.Index(np.random.default_rng(0).permutation(500)[:120]),
    ],
)
def test_ordinary_calendars_pass_without_noise(index):
    np.testing.assert_array_equal(read(pd.Series(YS, index))[0].ys, YS)


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.date,
        pd.date_range("2020", periods=120, freq="MS").strftime("%b-%y"),
        DAYS.strftime("%d %b %Y"),
        HOURS[:120],
        pd.date_range("2020", periods=120, freq="ME"),
        pd.period_range("2000", periods=120, freq="Q"),
        pd.Index(range(1871, 1991)),
        pd.RangeIndex(120, name="week"),
        pd.Index(np.arange(120) / 50),
        pd.Index(DAYS, dtype=pd.ArrowDtype(pa.timestamp("s"))),
        pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
        pd.Index(DAYS.astype(str), dtype=pd.ArrowDtype(pa.string())),
    ],
)
def test_an_absent_row_is_named_and_the_cure_works(index):
    gappy = pd.Series(YS, index).drop(index[50])
    with pytest.raises(ValueError, match=f"unevenly spaced in time, first at {index[51]}"):
        read(gappy)
    assert np.isnan(read(gappy.reindex(index))[0].ys[50])


def test_a_month_of_absent_trading_days_is_named():
    with pytest.raises(ValueError, match="unevenly"):
        read(pd.Series(YS, TRADING).drop(TRADING[50:70]))


@pytest.mark.parametrize("of_step", [lambda dt: dt / 365, np.sqrt, lambda dt: 0.8**dt])
def test_a_model_that_takes_its_time_step_passes_without_noise(of_step):
    steps = np.random.default_rng(0).geometric(0.3, 120)
    ys = pd.Series(YS, DAYS[0] + pd.to_timedelta(steps.cumsum(), "D"))
    assert read(ys, of_step(steps), SHIFTED)[0].length == 120
    with pytest.raises(ValueError, match="its time step"):
        read(ys, US.price.to_numpy(), SHIFTED)


@pytest.mark.parametrize(
    "ys", [pd.Series(YS, DAYS), pd.Series(YS, DAYS.astype(str)), pl.DataFrame({"t": DAYS, "y": YS})]
)
def test_dates_out_of_order_are_refused(ys):
    with pytest.raises(ValueError, match=r"goes back in time at 2020-04-28.*Sort it"):
        read(ys[::-1])
    assert read(ys)[0].length == 120


def test_a_stream_is_checked_across_its_chunks():
    ys, live = pd.Series(YS, DAYS), pj.online_filter(LG, smoother=EXACT)
    with pytest.raises(ValueError, match="first at 2020-03-11"):
        pj.stream(live, KEY, [ys[:60], ys[70:]], progress=False)
    with pytest.raises(ValueError, match="goes back") as caught:
        pj.stream(live, KEY, [ys[:60], ys[50:]], progress=False)
    assert caught.value.result.log_likelihood == exact(YS[:60])
    pieces = [pd.Series(YS, TRADING)[k : k + 2] for k in range(0, 120, 2)]
    assert pj.stream(live, KEY, pieces, progress=False).log_likelihood == exact(YS)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("2020-01-03,3\nTotal,6", "Row 3 of `ys` has no time"),
        (",\n2020-01-03,3", "Row 2 of `ys` has no time"),
        ('2020-01-03,"1,234.5"', "column 'y' holds the text"),
    ],
)
def test_what_a_spreadsheet_leaves_behind_is_named(rows, words):
    table = pd.read_csv(io.StringIO(f"date,y\n2020-01-01,1\n2020-01-02,2\n{rows}"), index_col=0)
    with pytest.raises((TypeError, ValueError), match=words):
        read(table)


def test_replicates_remember_the_names():
    results = pj.replicate(LIVE.run, KEY, YS, 2, inputs=US)
    state = jax.tree.map(lambda leaf: leaf[0], results.state)
    with pytest.raises(ValueError, match="the run began with"):
        LIVE.resume(state, YS, inputs=US[["rain"]])


def opened(start, days, times, zone=None):
    stamps = [f"{day:%F} {time}" for day in pd.bdate_range(start, periods=days) for time in times]
    return pd.DatetimeIndex(stamps, tz=zone)


BARS = [f"{hour}:30" for hour in range(9, 16)]
NEW_YORK = opened("2023-10-16", 45, BARS, "America/New_York")
ALL_WEEK = HOURS[(HOURS + pd.Timedelta("2h")).day_of_week < 5]
SHOP = HOURS[HOURS.hour.isin(range(9, 18)) & ((HOURS.day_of_week < 5) | HOURS.hour.isin([11, 12]))]
OPENING_HOURS = {
    "summer time ends": NEW_YORK,
    "the same in UTC": NEW_YORK.tz_convert("UTC"),
    "a holiday and a half": NEW_YORK[(NEW_YORK < "2023-11-23") | (NEW_YORK > "2023-11-24")].drop(
        NEW_YORK[207:210]
    ),
    "two days": NEW_YORK[:14],
    "lunch": opened("2024", 20, ["9:00", "9:30", "10:00", "10:30", "12:30", "13:00", "13:30"]),
    "Sunday night to Friday night": ALL_WEEK,
    "short weekends": SHOP,
}


@pytest.mark.parametrize("name", OPENING_HOURS)
def test_opening_hours_pass_and_an_outage_among_them_does_not(name):
    ys = pd.Series(0.0, OPENING_HOURS[name])
    assert read(ys)[0].length == len(ys)
    for hour in (2, len(ys) - 3):
        with pytest.raises(ValueError, match="unevenly"):
            read(ys.drop(ys.index[hour]))


@seeded(30)
@hypothesis.given(
    st.sets(st.integers(0, 9), min_size=1, max_size=4), st.integers(1, 14), st.integers(1, 9)
)
def test_outages_at_the_same_hours_are_no_opening_hours(days, first, length):
    hours = HOURS[:240]
    down = np.isin(np.arange(240) // 24, list(days)) & hours.hour.isin(range(first, first + length))
    with pytest.raises(ValueError, match="unevenly"):
        read(pd.Series(0.0, hours[~down]))


def test_a_stream_waits_to_see_whether_a_gap_is_a_regular_one():
    live, ys = pj.online_filter(LG), pd.Series(YS, NEW_YORK[:120])
    days = [day for _, day in ys.groupby(ys.index.date)]
    assert pj.stream(live, KEY, days, progress=False).log_likelihood == exact(YS)
    with pytest.raises(ValueError, match="first at 2023-10-17 11:30"):
        pj.stream(live, KEY, [days[0], days[1].drop(days[1].index[1]), *days[2:]], progress=False)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(1900, 2020), name="year"),
        pd.RangeIndex(120, name="week"),
        pd.MultiIndex.from_product([range(2000, 2010), range(1, 13)], names=["year", "month"]),
        pd.MultiIndex.from_product([range(2000, 2030), ["Q1", "Q2", "Q3", "Q4"]]),
        pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
    ],
)
def test_shuffled_rows_are_refused_and_sorting_cures_it(index):
    shuffled = pd.Series(YS, index).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=r"Sort it|unevenly"):
        read(shuffled)
    np.testing.assert_array_equal(read(shuffled.sort_index())[0].ys, YS)


DATED = {
    "date objects": lambda t, y: pd.DataFrame({"t": t.date, "y": y}),
    "periods": lambda t, y: pd.DataFrame({"t": t.to_period("D"), "y": y}),
    "text": lambda t, y: pd.DataFrame({"y": y, "t": t.astype(str)}),
    "zoned": lambda t, y: pd.DataFrame({"t": t.tz_localize("Asia/Tokyo"), "y": y}),
    "Arrow": lambda t, y: pa.table({"t": t.date, "y": y}),
    "Arrow in pandas": lambda t, y: pa.table({"t": t.date, "y": y}).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "zoned polars": lambda t, y: pl.DataFrame({"t": t.tz_localize("Europe/London"), "y": y}),
    "lazy": lambda t, y: pl.LazyFrame({"t": t, "y": y}),
}


@pytest.mark.parametrize("kind", DATED)
def test_any_column_of_dates_is_the_time(kind):
    np.testing.assert_array_equal(read(DATED[kind](DAYS, YS))[0].ys, YS)
    with pytest.raises(ValueError, match="unevenly"):
        read(DATED[kind](DAYS.delete(50), YS[1:]))


@pytest.mark.parametrize("units", [["Mary", "Mark", "Janet"], ["April", "May", "June"]])
def test_units_may_have_the_names_of_months(units):
    found = read(pd.Series(YS, pd.MultiIndex.from_product([units, DAYS[:40]])))
    np.testing.assert_array_equal([a.ys for a in found], YS.reshape(3, 40))


@pytest.mark.parametrize("library", [pd, pl])
def test_groups_are_a_panel_whose_inputs_are_matched_by_name(library):
    long = library.DataFrame(
        {"unit": np.repeat(list("cab"), 40), "t": np.tile(DAYS[:40], 3), "y": YS, "u": -YS}
    )
    ys, us = (long[["unit", "t", name]] for name in "yu")
    groups = (
        (ys.groupby("unit", sort=False), us.groupby("unit"))
        if library is pd
        else (ys.group_by("unit"), us.group_by("unit"))
    )
    model = with_methods(emission=lambda m, x, u: Normal(x + u[0], 0.9))
    for given in (groups, map(pj.Panel, groups)):
        found = read(*given, model)
        assert sorted(a.ys.tolist() for a in found) == sorted(YS.reshape(3, 40).tolist())
        assert all(np.array_equal(a.us[:, 0], -a.ys) for a in found)


def test_a_wide_arrow_table_is_a_panel_with_its_dates():
    wide = pa.table({"t": DAYS[:60].date, "a": YS[:60], "b": YS[60:]})
    np.testing.assert_array_equal([a.ys for a in read(pj.Panel(wide))], YS.reshape(2, 60))
    with pytest.raises(ValueError, match="goes back"):
        read(pj.Panel(wide.take(np.arange(60)[::-1])))
    with pytest.raises(ValueError, match="Rename them"):
        read(pj.Panel(wide), pj.Panel({"a": YS[:60], "c": YS[60:]}), SHIFTED)


def as_saved(table):
    return pd.read_csv(io.StringIO(table.to_csv()))


@pytest.mark.parametrize("index", [None, pd.Index(range(1990, 2020), name="year")])
def test_an_index_that_was_saved_as_a_column_is_no_series(index):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), index, ["a", "b"])
    found = Reader(LG).several(pj.Panel(as_saved(wide)), None)
    np.testing.assert_allclose([series.ys for series in found], wide.T, rtol=1e-6)


def test_opening_hours_pass_across_summer_time_in_any_form_and_an_outage_does_not():
    days = pd.bdate_range("2024-02-26", "2024-04-12")
    hours = pd.DatetimeIndex([day + pd.Timedelta(hours=k) for day in days for k in range(9, 17)])
    ys = pd.Series(0.0, hours.tz_localize("America/New_York"), name="y")
    for form in (as_saved, lambda ys: ys.tz_convert("UTC")):
        assert Reader(LG).one(form(ys), None).length == len(ys)
        with pytest.raises(ValueError, match="unevenly"):
            Reader(LG).one(form(ys.drop(ys.index[99:102])), None)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-04-01", periods=20).strftime("%d-%b-%y"),
        pd.Index([*range(202143, 202153), *range(202201, 202211)], name="week"),
    ],
)
def test_short_dates_and_packed_weeks_are_times(index):
    ys = pd.Series(0.0, index)
    assert Reader(LG).one(ys, None).length == 20
    with pytest.raises(ValueError, match="unevenly"):
        Reader(LG).one(ys.drop(index[4]), None)
