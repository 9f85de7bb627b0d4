"""A client for the item search of a STAC API, and for the anonymous tokens of the Planetary Computer.

It follows "STAC API - Item Search" and the Planetary Computer's "Using Tokens for Data Access". Requests go through an
`HttpClient`, so that QGIS can send them with its own proxy and certificates.
"""

from __future__ import annotations

import datetime
import json
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol
from urllib.parse import urlencode, urljoin, urlsplit

from ...core.base.jobs import check_cancelled
from ...core.base.messages import ChangeMapError, tr
from ..products.stac_item import JsonObject
from ..reading.remote import RETRY_DELAYS_SECONDS, RequestFailure, sleep_unless_cancelled
from .area import LonLatPolygons
from .items import CatalogueItem, is_accurately_located, parse_catalogue_item, parse_time
from .missions import SENTINEL_2_COLLECTION_1, Mission

DEFAULT_CATALOGUES = (
    "https://earth-search.aws.element84.com/v1",
    "https://planetarycomputer.microsoft.com/api/stac/v1",
)
_PLANETARY_PATH = "/api/stac/v1"
_SAS_PATH = "/api/sas/v1/token/"
_PLANETARY_STORAGE = {
    f"https://{account}.blob.core.windows.net" for account in ("sentinel2l2a01", "landsateuwest", "sentinel1euwestrtc")
}
_MIN_TOKEN_LIFE = datetime.timedelta(minutes=5)  # So that few run out during a download
_MAX_RETRY_SECONDS = 150  # The Planetary Computer often times out, and takes 30 seconds to say so.
_PAGE_SIZE = 100  # Earth Search fails on responses of over 6 MB.
_METHOD_NOT_ALLOWED = 405
_UNKNOWN_COLLECTION_STATUSES = 400, 404, 422  # Servers differ, and most return no items instead.


class HttpResponse(NamedTuple):
    """A server's answer. `status` is 0 if the connection failed, for the `reason` given."""

    status: int
    body: bytes = b""
    retry_after: str = ""  # The header of that name
    reason: str = ""


class HttpClient(Protocol):
    """Sends requests, from any thread. It must keep no response, because some hold tokens."""

    def request(self, url: str, body: bytes | None) -> HttpResponse:
        """POST a JSON body, or GET the URL if there is none."""

    def find_proxy(self, url: str) -> str:
        """Return the URL of the proxy for this URL, with any login, or "" for a direct connection."""


class CatalogueError(ChangeMapError):
    """A request to a catalogue failed. `status` is that of HTTP, or 0 without an answer."""

    def __init__(self, message: str, code: str, status: int) -> None:
        super().__init__(message, code)
        self.status = status


class _Token(NamedTuple):
    query: str
    expiry: datetime.datetime


class Catalogue:
    """One STAC API, for the length of one run. An endpoint that has failed through all retries is given up."""

    def __init__(self, url: str, client: HttpClient) -> None:
        try:
            parts = urlsplit(url.strip())
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid:
            text = tr("The catalogue '{0}' is not a web address. Give the URL of a STAC API, such as {1}.")
            raise ChangeMapError(text.format(url, DEFAULT_CATALOGUES[0]), "invalid-catalogue")
        self.client = client
        self.name = parts.netloc.rpartition("@")[2]  # For messages
        self._root = parts._replace(path=parts.path.rstrip("/").removesuffix("/search"), fragment="")
        self._is_planetary = self._root.path.endswith(_PLANETARY_PATH)
        self._tokens: dict[str, _Token] = {}  # By collection
        self._token_lock = threading.Lock()
        self._outages: dict[str, CatalogueError] = {}  # By the endpoint's path

    def search(
        self, mission: Mission, area: LonLatPolygons, first: datetime.date, last: datetime.date
    ) -> list[CatalogueItem]:
        """Return the mission's usable items that may show the area, from the `first` local date to the `last`."""
        one_day = datetime.timedelta(days=1)  # A local date may be a day off the UTC date.
        period = f"{first - one_day}T00:00:00Z/{last + one_day}T23:59:59Z"
        items = {}
        for collection in mission.collections:
            if self._is_planetary and collection == SENTINEL_2_COLLECTION_1:
                continue
            for box in area.search_boxes():
                query = {"collections": [collection], "bbox": list(box), "datetime": period, "limit": _PAGE_SIZE}
                items.update({(collection, item.identifier): item for item in self._list_items(query, mission)})
        return [
            item
            for item in items.values()
            if first <= area.solar_day(item.time) <= last and area.may_intersect(item.footprint)
        ]

    def needs_token(self, href: str) -> bool:
        """Return whether an asset is to be signed. Tokens go only to the catalogue's own origin and storage hosts."""
        is_own = _origin(href) in {_origin(self._root.geturl()), *_PLANETARY_STORAGE}
        return self._is_planetary and is_own and not urlsplit(href).query

    def sign(self, href: str, collection: str, refused: str = "") -> str:
        """Return an asset's URL with any token that it needs. `refused` is a signed URL that the server has refused."""
        if not self.needs_token(href):
            return href
        with self._token_lock:
            token = self._tokens.get(collection)
            now = datetime.datetime.now(datetime.timezone.utc)
            if not token or token.expiry - now < _MIN_TOKEN_LIFE or refused == f"{href}?{token.query}":
                token = self._request_token(collection)
                self._tokens[collection] = token
        return f"{href}?{token.query}"

    def _list_items(self, query: JsonObject, mission: Mission) -> Iterator[CatalogueItem]:
        """Yield the usable items of one search."""
        has_readable_items = False
        for features in self._list_pages(query):
            items = [parse_catalogue_item(feature, mission) for feature in features]
            yield from (item for item, feature in zip(items, features) if item and is_accurately_located(feature))
            has_readable_items |= any(items)
            # Paging on would be in vain, as for Earth Search's Landsat, whose assets all need a paying account.
            if len(items) == _PAGE_SIZE and not has_readable_items:
                return

    def _list_pages(self, query: JsonObject) -> Iterator[list[Any]]:
        """Yield the features of each page, until one has no link to the next or has nothing new."""
        page = self._request_first_page(query)
        body: JsonObject | None = query
        seen: set[str] = set()
        while True:
            try:
                features = list(page["features"])
                identifiers = {str(feature["id"]) for feature in features}
                link = next((link for link in page.get("links") or () if link.get("rel") == "next"), None)
                if link:
                    url, body = self._follow_link(link, body or query)
            except (LookupError, TypeError, ValueError, AttributeError):
                raise self._unexpected_answer() from None
            if identifiers <= seen:
                return
            seen |= identifiers
            yield features
            if not link:
                return
            page = self._request(url, body)

    def _request_first_page(self, query: JsonObject) -> Any:
        """Search by POST, which both default catalogues offer, or else by GET, which every API must offer."""
        url = self._root._replace(path=f"{self._root.path}/search")
        try:
            return self._request(url.geturl(), query)
        except CatalogueError as error:
            is_optional = query["collections"] == [SENTINEL_2_COLLECTION_1]
            if is_optional and error.status in _UNKNOWN_COLLECTION_STATUSES:
                return {"features": []}
            if error.status != _METHOD_NOT_ALLOWED:
                raise
        fields = {key: ",".join(map(str, value)) if isinstance(value, list) else value for key, value in query.items()}
        return self._request(url._replace(query="&".join(filter(None, [url.query, urlencode(fields)]))).geturl())

    def _follow_link(self, link: JsonObject, previous_body: JsonObject) -> tuple[str, JsonObject | None]:
        """Return the URL of the next page, and the body to POST to it, or None for a GET."""
        url = urljoin(f"{self._root._replace(query='').geturl()}/search", link["href"])
        if urlsplit(url).scheme not in ("http", "https"):
            raise ValueError(url)
        if link.get("method", "GET").upper() != "POST":
            return url, None
        return url, {**(previous_body if link.get("merge") else {}), **link.get("body", {})}

    def _request_token(self, collection: str) -> _Token:
        path = self._root.path.removesuffix(_PLANETARY_PATH) + _SAS_PATH + collection
        answer = self._request(self._root._replace(path=path).geturl())
        try:
            return _Token(answer["token"].lstrip("?"), parse_time(answer["msft:expiry"]))
        except (LookupError, TypeError, ValueError, AttributeError):
            raise self._unexpected_answer() from None

    def _request(self, url: str, body: JsonObject | None = None) -> Any:
        """Send a request and parse its JSON, retrying with exponential back-off while the server is busy or away."""
        endpoint = urlsplit(url).path
        if endpoint in self._outages:
            raise self._outages[endpoint]
        deadline = time.monotonic() + _MAX_RETRY_SECONDS
        delays = list(RETRY_DELAYS_SECONDS)
        while True:
            check_cancelled()
            response = self.client.request(url, None if body is None else json.dumps(body).encode())
            if 200 <= response.status < 300:
                try:
                    return json.loads(response.body)
                except (ValueError, RecursionError):
                    raise self._unexpected_answer() from None
            failure = RequestFailure(response.status, response.reason)
            if not failure.is_transient:
                raise self._describe_failure(failure)
            asked_delay = int(response.retry_after) if response.retry_after.isdecimal() else 0
            if not delays or time.monotonic() + asked_delay > deadline:
                self._outages[endpoint] = self._describe_failure(failure)
                raise self._outages[endpoint]
            sleep_unless_cancelled(max(delays.pop(0), asked_delay))

    def _describe_failure(self, failure: RequestFailure) -> CatalogueError:
        if not failure.status:
            text = tr(
                "The catalogue {0} cannot be reached ({2}). Check the internet connection, and any proxy under "
                "Settings > Options > Network."
            )
            code = "connection-failed"
        elif failure.is_transient:
            text = tr("The catalogue {0} is busy or failing (HTTP {1}), even after retrying. Try again later.")
            code = "server-busy"
        else:
            text = tr(
                "The catalogue {0} refused a request (HTTP {1}). Check that its URL is that of a STAC API which serves "
                "these images without an account, and check any proxy under Settings > Options > Network."
            )
            code = "catalogue-refused"
        return CatalogueError(text.format(self.name, *failure), code, failure.status)

    def _unexpected_answer(self) -> CatalogueError:
        text = tr(
            "The server {0} did not answer as a STAC API does. Check the catalogue's URL, and whether the network "
            "wants you to sign in first."
        )
        return CatalogueError(text.format(self.name), "not-a-catalogue", 200)


def _origin(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2].lower()}"
