"""Dates in names, in metadata, and as the user types them."""

import datetime

import pytest
from codes import raises

from changemap.core.metadata.dates import (
    infer_date_from_tags,
    parse_acquisition_date,
    parse_date,
    parse_series_dates,
    parse_tag_date,
    parse_user_date,
)

DATES = [datetime.date(2004, 2, 29) + datetime.timedelta(days) for days in (0, 5, 169, 306, 2000)]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d", "plots_232066_%Y%m%d", "sr_30m_%Y_%m_%d_v2", "X%Y.%m.%d", "%Y/%m/%d", "a_%Y%m%d143751", "a_%Y%j",
        "a_%Y_%j", "ndvi_%Y_doy%j", "MOD13Q1.A%Y%j.h12v09.061.2020018123456", "b01_doy%Y%j000000_aid0001",
        "HLS.S30.T20LLP.%Y%jT143751.v2.0", "LE7232066%Y%jCUB00", "LT05_L1TP_200101_%Y%m%d_20200902_02_T1",
        "S2B_MSIL2A_%Y%m%dT143751_N0213_R096_T20LLP_20200412T181204", "export_2024-01-01_of_%Y-%m-%d", "%d.%m.%Y",
        "%m-%d-%Y", "a_%d%m%Y", "%d%b%Y", "%d %B %Y", "%b_%d_%Y", "%Y-%b-%d", "a_%Y%m%d10",
    ],
)  # fmt: skip
def test_common_formats_give_the_day(pattern):
    parsed = parse_series_dates([date.strftime(pattern) for date in DATES] + ["mosaic_2005"])
    assert parsed.dates == [*DATES, None]
    assert not parsed.is_ambiguous


def test_an_ambiguous_order_of_day_and_month_is_flagged():
    parsed = parse_series_dates(["01-02-2020", "03-04-2020"])
    assert parsed.dates == [datetime.date(2020, 2, 1), datetime.date(2020, 4, 3)]
    assert parsed.is_ambiguous


@pytest.mark.parametrize("pattern", ["ndvi_%Y_%m", "%Y%m", "%B %Y", "ndvi_%m_%Y", "%Y_%m_10m"])
def test_composites_are_dated_to_their_month(pattern):
    assert parse_series_dates([date.strftime(pattern) for date in DATES]).dates == [
        date.replace(day=1) for date in DATES
    ]


def test_the_first_date_in_a_name_counts_whatever_its_format():
    assert (
        parse_series_dates([f"{date:%Y%m%d}_processed_{date + datetime.timedelta(200)}" for date in DATES]).dates
        == DATES
    )


def test_a_year_alone_is_a_date_only_if_nothing_else_is_counted():
    assert [date.year for date in parse_series_dates(["a2001", "a2002", "a2004"]).dates] == [2001, 2002, 2004]
    assert not any(parse_series_dates([f"{year}_w{week}" for year in range(2001, 2009) for week in range(1, 9)]).dates)


def test_numbers_that_are_no_dates_give_none():
    assert parse_series_dates(["tile_2020_a", "tile_2020_b", "20229999", "120221005"]).dates == [None] * 4


def test_metadata_gives_dates_as_text_counts_or_unix_time():
    texts = ("2005:08:15 10:00:00", "2005-08-15T10:00:00Z", "1124100000", "1124100000000")
    counted = (
        parse_tag_date("225.4", "days since 2005-1-1 23:00"),
        parse_tag_date("1124100000", "seconds since 1970-01-01"),
    )
    assert {*map(parse_tag_date, texts), *counted} == {datetime.date(2005, 8, 15)}
    assert parse_tag_date("17") is None


def test_dates_are_found_in_names():
    names = "S2A_20221005T115411_N0400", "2022-10-05.tif", "HLS.S30.2022278T1154", "MOD09A1.A2022278.h17v03"
    names += "b01_doy2022278_aid0001", "b01_doy2022278000000_aid0001"
    assert {str(parse_date(name)) for name in names} == {"2022-10-05"}
    assert [parse_date(name) for name in ("scan_20229999", "120221005", "plot_2022278")] == [None] * 3


def test_a_year_or_month_stands_for_its_first_or_last_day():
    assert [str(parse_user_date(text, "TO", True)) for text in ("2020", "2020-02", "20200203")] == [
        "2020-12-31",
        "2020-02-29",
        "2020-02-03",
    ]
    assert str(parse_user_date(datetime.datetime(2020, 2, 3, 10), "FROM")) == "2020-02-03"


@pytest.mark.parametrize("text", ["2020-00", "2020-13", "2021-02-29", "2020-01-00", "0000", "31.01.2020", "soon"])
def test_an_impossible_user_date_is_refused(text):
    with raises("invalid-date", "FROM"):
        parse_user_date(text, "FROM")


def test_only_standard_tags_state_a_date_but_others_may_suggest_one():
    day = datetime.date(2005, 8, 15)
    tags = {"PROCESSING_DATE": "2020-01-01", "date": "2010-01-01", "system:time_start": "1124100000000"}
    assert parse_acquisition_date(tags) is None
    assert parse_acquisition_date({**tags, "SENSING_TIME": "2005-08-15T10:00:00Z"}) == day
    assert infer_date_from_tags(tags, tags) == day
    assert infer_date_from_tags({"NETCDF_DIM_time": "226"}, {"time#units": "days since 2005-01-01"}) == day
