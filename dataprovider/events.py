"""Log records with a stable action key and named fields."""

import logging

logger = logging.getLogger("dataprovider")
logger.addHandler(logging.NullHandler())


def is_verbose() -> bool:
    return logger.isEnabledFor(logging.INFO)


def info(action: str, message: str, **fields: object) -> None:
    logger.info(message, extra={"action": action, "fields": fields})


def warning(action: str, message: str, **fields: object) -> None:
    logger.warning(message, extra={"action": action, "fields": fields})


def crash(action: str, message: str, **fields: object) -> None:
    """For a bug: logs the exception being handled, with its traceback."""
    logger.exception(message, extra={"action": action, "fields": fields})
