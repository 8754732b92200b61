"""A recommender's client for the Propensity service."""

from .clients import AsyncClient, Client
from .messages import Error, Event, Page, Slot
from .outbox import Counts

__all__ = ["AsyncClient", "Client", "Counts", "Error", "Event", "Page", "Slot"]
