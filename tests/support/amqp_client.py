"""A client of the broker, or an external ingest."""

import json
import queue
from contextlib import suppress

import pika

from tests.support.sips import metadata

REQUEST = "fr.cnes.regards.modules.ingest.dto.sip.flow.IngestRequestFlowItem"
RESPONSE = "fr.cnes.regards.modules.ingest.dto.request.event.IngestRequestEvent"


class Client:
    """Knows REGARDS' protocol, and nothing of ours."""

    def __init__(self, channel, tenant, sends, hears):
        self._channel, self._tenant, self._sends = channel, tenant, sends
        self._heard = queue.Queue()
        for kind in (sends, hears):
            channel.exchange_declare(f"regards.broadcast.{kind}", "fanout", durable=True)
        own = channel.queue_declare("", exclusive=True).method.queue
        channel.queue_bind(own, f"regards.broadcast.{hears}", "")
        channel.basic_consume(own, self._hear, auto_ack=True)

    def _hear(self, channel, method, properties, body):
        if properties.headers["regards.tenant"].startswith(self._tenant):
            self.properties = properties
            self._heard.put(json.loads(body))

    def send(self, body, tenant=None):
        properties = pika.BasicProperties(headers={"regards.tenant": tenant or self._tenant})
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self._channel.basic_publish(f"regards.broadcast.{self._sends}", "", body, properties)

    def next(self):
        return self._heard.get(timeout=60)

    def rest(self, quiet=1.5):
        """All that comes until it has been quiet for so long."""
        heard = []
        with suppress(queue.Empty):
            while True:
                heard.append(self._heard.get(timeout=quiet))
        return heard


def request(request_id, feature):
    return {"requestId": request_id, "metadata": metadata(), "sip": feature}
