"""A name server on loopback."""

import socket
import threading

import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset


class NameServer:
    """Answers from `records` (name -> TXT) and `hosts` (name -> A), else NXDOMAIN. If `silent`, never."""

    def __init__(self):
        self.records, self.hosts, self.queries, self.silent = {}, {}, [], False
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self.address = self._socket.getsockname()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._socket.sendto(b"", self.address)
        self._thread.join()
        self._socket.close()

    def _serve(self):
        while (packet := self._socket.recvfrom(4096))[0]:
            query = dns.message.from_wire(packet[0])
            name, kind = query.question[0].name, query.question[0].rdtype
            self.queries.append(str(name))
            response = dns.message.make_response(query)
            text, address = self.records.get(str(name)), self.hosts.get(str(name))
            if text and kind == dns.rdatatype.TXT:
                strings = " ".join(f'"{text[start : start + 200]}"' for start in range(0, len(text), 200))
                response.answer.append(dns.rrset.from_text(name, 300, "IN", "TXT", strings))
            elif address and kind == dns.rdatatype.A:
                response.answer.append(dns.rrset.from_text(name, 300, "IN", "A", address))
            elif not (text or address):
                response.set_rcode(dns.rcode.NXDOMAIN)
            if not self.silent:
                self._socket.sendto(response.to_wire(), packet[1])
