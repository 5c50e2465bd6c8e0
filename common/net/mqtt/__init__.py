"""MQTT 5 and 3.1.1, for nodes that listen and collectors that publish."""

from anyk.common.net.mqtt.connection import Connection

__all__ = ["Connection"]
