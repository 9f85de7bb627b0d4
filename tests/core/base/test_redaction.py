"""Redaction removes credentials from text, and leaves all other text alone."""

import pytest

from changemap import ChangeMapError
from changemap.core.base.messages import redact


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("/vsicurl/https://ann:hush@127.0.0.1/a.tif", "@127.0.0.1/a.tif"),
        ("/vsicurl/https://ann@work:hu@sh@127.0.0.1:80/a.tif", "@127.0.0.1:80/a.tif"),
        ("/vsicurl/https://ann:hu/sh hush@127.0.0.1/a.tif", "@127.0.0.1/a.tif"),
        ("`/vsicurl/https://127.0.0.1/a.tif?sv=1&sig=hu/sh%3D' is missing", "a.tif?***' is missing"),
        ("/vsizip/{/vsicurl/http://127.0.0.1/a.zip?X-Amz-Signature=hush}/b.tif", "}/b.tif"),
        ("/vsicurl?header.Authorization=hush&url=http%3A%2F%2F127.0.0.1", "/vsicurl?"),
        ("/vsis3/maps/a.tif|credential:AWS_SECRET_ACCESS_KEY=hu/sh|option:OVERVIEW_LEVEL=1", "OVERVIEW_LEVEL=1"),
        ("/vsiaz/maps/a.tif|credential:AZURE_STORAGE_CONNECTION_STRING=A=b;Key=hush", "/vsiaz/maps/a.tif"),
        ("/vsicurl/http://127.0.0.1/a.tif|credential:GDAL_HTTP_HEADERS=Authorization: Bearer hush", "a.tif"),
        ("(GDAL: vsicurl?empty_dir=yes&url=a.tif%3Fsig%3Dhush, band 1: IReadBlock failed)", ", band 1: IReadBlock"),
        ("a.tif?sv=1&sig=hush: TIFFReadEncodedTile() failed", "a.tif?***: TIFF"),
        ("PG:dbname=maps password=hush table=a", "table=a"),
        (r"PG:dbname='maps' password='hu\'sh hush' table='a'", "table='a'"),
        ("MSSQL:server=a;PWD={hu;sh};database=b", "database=b"),
        ("a.pdf|option:USER_PWD=hush", "a.pdf"),
        ("georaster:ann/hush@maps,table", "@maps,table"),
    ],
)
def test_secrets_are_hidden(text, kept):
    shown = str(ChangeMapError(text))
    assert "hu" not in shown
    assert "sh" not in shown
    assert kept in shown
    assert redact(shown) == shown


@pytest.mark.parametrize(
    "text",
    [
        "C:\\maps\\ann@work\\what?.tif",
        "/data/secret=1/a.tif",
        "http://127.0.0.1:8080/tiles/a@2x.tif",
        "file:///data/labels.csv?xField=x&yField=y",
        "tcp://127.0.0.1:8786",
    ],
)
def test_other_text_stays(text):
    assert redact(text) == text
