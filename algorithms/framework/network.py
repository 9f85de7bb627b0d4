"""Sends the requests of a run through QGIS's network manager, which has the user's proxy, certificates and timeout."""

from __future__ import annotations

from urllib.parse import quote

from qgis.core import QgsNetworkAccessManager
from qgis.PyQt.QtCore import QEventLoop, QTimer, QUrl
from qgis.PyQt.QtNetwork import QNetworkProxy, QNetworkProxyFactory, QNetworkProxyQuery, QNetworkReply, QNetworkRequest

from ...core.base.jobs import POLL_SECONDS, check_cancelled
from ...core.base.messages import tr
from ...rasters.stac.catalogue import HttpResponse
from .relay import ThreadRelay

_ATTRIBUTES = QNetworkRequest.Attribute
_PROXY_TYPES = QNetworkProxy.ProxyType


class QgisHttpClient:
    """An `HttpClient` that does its work on QGIS's thread, because a network manager belongs to one thread."""

    def __init__(self, relay: ThreadRelay) -> None:
        self._relay = relay

    def request(self, url: str, body: bytes | None) -> HttpResponse:
        """POST a JSON body, or GET the URL if there is none."""
        return self._relay.call(_send, url, body)

    def find_proxy(self, url: str) -> str:
        """Return the URL of the proxy for this URL, with any login, or "" for a direct connection."""
        return self._relay.call(_find_proxy, url)


def _send(url: str, body: bytes | None) -> HttpResponse:
    """Send a request and wait for it. `QgsBlockingNetworkRequest` would store a token in the cache on disk."""
    request = QNetworkRequest(QUrl(url))
    request.setAttribute(_ATTRIBUTES.CacheSaveControlAttribute, False)
    request.setAttribute(_ATTRIBUTES.CacheLoadControlAttribute, QNetworkRequest.CacheLoadControl.AlwaysNetwork)
    request.setAttribute(_ATTRIBUTES.RedirectPolicyAttribute, QNetworkRequest.RedirectPolicy.NoLessSafeRedirectPolicy)
    manager = QgsNetworkAccessManager.instance()
    if body is None:
        reply = manager.get(request)
    else:
        request.setHeader(QNetworkRequest.KnownHeaders.ContentTypeHeader, "application/json")
        reply = manager.post(request, body)
    loop = QEventLoop()
    timer = QTimer()
    timer.timeout.connect(loop.quit)
    timer.start(round(1000 * POLL_SECONDS))
    reply.finished.connect(loop.quit)
    try:
        while not reply.isFinished():
            check_cancelled()
            loop.exec(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
        status = reply.attribute(_ATTRIBUTES.HttpStatusCodeAttribute) or 0
        if reply.error() == QNetworkReply.NetworkError.OperationCanceledError:  # QGIS's timeout aborts the request.
            return HttpResponse(0, reason=tr("timed out"))
        if status < 400 and reply.error() != QNetworkReply.NetworkError.NoError:
            return HttpResponse(0, reason=reply.errorString())
        return HttpResponse(status, bytes(reply.readAll()), bytes(reply.rawHeader(b"Retry-After")).decode("latin-1"))
    finally:
        timer.stop()
        if not reply.isFinished():
            reply.abort()
        reply.deleteLater()


def _find_proxy(url: str) -> str:
    query = QNetworkProxyQuery(QUrl(url))
    proxy, *_ = QgsNetworkAccessManager.instance().proxyFactory().queryProxy(query)
    if proxy.type() == _PROXY_TYPES.DefaultProxy:  # QGIS leaves it to Qt, which asks the operating system.
        proxy, *_ = QNetworkProxyFactory.proxyForQuery(query)
    if not proxy.hostName():
        return ""
    scheme = "socks5h" if proxy.type() == _PROXY_TYPES.Socks5Proxy else "http"
    login = f"{quote(proxy.user(), '')}:{quote(proxy.password(), '')}@" if proxy.user() else ""
    return f"{scheme}://{login}{proxy.hostName()}:{proxy.port()}"
