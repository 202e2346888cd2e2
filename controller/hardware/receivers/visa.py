"""One connection to a SCPI instrument, through PyVISA. Every call blocks."""

import re
import threading
from contextlib import suppress
from typing import Any

import pyvisa
from pyvisa.constants import StatusCode

from controller.config.schema import ReceiverSettings
from controller.errors import InputError, RigError
from controller.limits import NO_READING

TROUBLE = (pyvisa.Error, OSError)
"""After one of these the connection is of no use: a late reply would pass for the next answer."""

_PATIENCE_S = 0.25
"""For a query that the instrument may not know. A slower answer is not lost: it is asked for again."""
_QUERY_INTERRUPTED = "-410"
_MOST_STRAY_LINES = 8
_MOST_QUEUED_ERRORS = 20
_LONGEST_REPLY_SHOWN = 40
_LONGEST_ERROR_SHOWN = 80
_EVENT_STATUS_ERROR_BITS = 0b111100
"""Query, device, execution and command errors, as IEEE 488.2 numbers them."""
_making_manager = threading.Lock()  # PyVISA keeps one manager for each library, and makes it unguarded.


def receiver_error(settings: ReceiverSettings, problem: str) -> RigError:
    return RigError(f"receiver {settings.resource}: {problem}")


class Connection:
    def __init__(self, settings: ReceiverSettings, has_error_queue: bool) -> None:
        self._settings, self._has_error_queue = settings, has_error_queue
        try:
            name = pyvisa.rname.parse_resource_name(settings.resource)
        except ValueError:
            example = "TCPIP0::192.0.2.7::5025::SOCKET"
            raise InputError(
                f"receiver {settings.resource!r}: not a VISA resource; write one like {example}"
            ) from None
        self._is_socket = name.resource_class == "SOCKET"
        try:
            with _making_manager:
                manager = pyvisa.ResourceManager(settings.visa_library)
            self._resource: Any = manager.open_resource(
                settings.resource,
                read_termination="\n",
                write_termination="\n",
                encoding="latin-1",  # Any bytes in an operator's name for a trace go back the same.
                timeout=settings.timeout_s * 1e3,
            )
        except Exception as error:  # noqa: BLE001  pyvisa-py raises plain Exception when it cannot connect.
            problem = f"cannot be opened ({error}); check the address and its cable"
            raise receiver_error(settings, problem) from None
        try:
            self.identity = self._query_after("*CLS", "*IDN?")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(*TROUBLE):
            self._resource.close()

    def query(self, query: str) -> str:
        return str(self._resource.query(query)).strip()

    def query_if_known(self, query: str) -> str | None:
        """An instrument gives no reply at all to a query that it does not know."""
        reply = self._query_briefly(query)
        was_late = reply is None and self._catch_up()
        errors = self.errors()
        if reply is None and (was_late or any(each.startswith(_QUERY_INTERRUPTED) for each in errors)):
            reply = self.query(query)
        return None if reply in ("", "ERROR") else reply

    def command(self, command: str) -> list[str]:
        """Gives the errors that it caused."""
        return self._errors_from(self._query_after(command, self._error_query))

    def errors(self) -> list[str]:
        """Those since the last call, which are then forgotten."""
        return self._errors_from(self.query(self._error_query))

    def numbers(self, query: str) -> list[float]:
        return self.parse(query, self.query(query))

    def parse(self, query: str, reply: str) -> list[float]:
        shown = reply[:_LONGEST_REPLY_SHOWN]
        try:
            numbers = [float(word.strip("[] ")) for word in reply.split(",")]
        except ValueError:
            problem = f"it answered {query} with {shown!r}; check its kind"
            raise receiver_error(self._settings, problem) from None
        if not all(abs(number) < NO_READING for number in numbers):
            problem = f"it has no valid reading ({shown}); check for overload or an unswept trace"
            raise receiver_error(self._settings, problem)
        return numbers

    @property
    def _error_query(self) -> str:
        return "SYST:ERR?" if self._has_error_queue else "*ESR?"

    def _errors_from(self, reply: str) -> list[str]:
        if not self._has_error_queue:
            status = int(self.parse("*ESR?", reply)[0]) & _EVENT_STATUS_ERROR_BITS
            return [f"event status {status}"] if status else []
        errors: list[str] = []
        while not re.match(r"\+?0+\b", reply) and len(errors) < _MOST_QUEUED_ERRORS:
            errors.append(reply[:_LONGEST_ERROR_SHOWN])
            reply = self.query(self._error_query)
        return errors

    def _query_after(self, command: str, query: str) -> str:
        """They stay two messages, because an instrument drops the rest of a message after an error."""
        if self._is_socket:  # Sent apart, the second would wait 40 ms for TCP to acknowledge the first.
            return self.query(f"{command}\n{query}")
        self._resource.write(command)
        return self.query(query)

    def _query_briefly(self, query: str) -> str | None:
        self._resource.timeout = min(_PATIENCE_S, self._settings.timeout_s) * 1e3
        try:
            return self.query(query)
        except pyvisa.VisaIOError as error:
            if error.error_code != StatusCode.error_timeout:
                raise
            return None
        finally:
            self._resource.timeout = self._settings.timeout_s * 1e3

    def _catch_up(self) -> bool:
        """Read up to a reply that cannot be mistaken. Gives True if another came before it."""
        self._resource.write("*IDN?")
        for strays in range(_MOST_STRAY_LINES):
            if self._resource.read().strip() == self.identity:
                return strays > 0
        raise TimeoutError("its replies are out of step")
