"""Stands in for TRex's client and server: it sends the streams on veth, and counts at the far port.

It is as strict as v3.08 wherever the profile depends on that. With TREX_LOG, it appends "start" and "stop" to that
file, and sends nothing in a run that never ends.
"""
import cgi  # As TRex's own Scapy does, though Python 3.13 has none.
import os
import select
import socket
import time

PORTS = ["port0", "port1"]
MACS = [bytes.fromhex("3cfdfe0000a0"), bytes.fromhex("3cfdfe0000a1")]
PACKETS = 200
LOG = os.environ.get("TREX_LOG")
ALL_PROTOCOLS, SO_RCVBUFFORCE = 3, 33

STLStreamDstMAC_CFG_FILE, STLStreamDstMAC_PKT = 0, 1


class STLError(Exception):
    def brief(self):
        return str(self)


def STLPktBuilder(pkt_buffer):
    return pkt_buffer


def STLTXCont(percentage):
    if not 0 < percentage <= 100:
        raise STLError("Argument: 'percentage' invalid value")
    return percentage


def STLStream(packet, mode, mac_src_override_by_pkt=None, mac_dst_override_mode=None):
    """A binary frame gets the ports' addresses, unless the stream says otherwise."""
    destination = packet[:6] if mac_dst_override_mode == STLStreamDstMAC_PKT else MACS[1]
    source = packet[6:12] if mac_src_override_by_pkt else MACS[0]
    return destination + source + packet[12:], mode / (len(packet) + 24)


def log(line):
    with open(LOG, "a") as file:
        print(line, file=file)


class STLClient:
    def connect(self):
        self.active = False
        # As after the router's reset, a link is down when it is first asked for.
        self.linked = set()
        print("Connecting to the server")

    def disconnect(self):
        if self.active:
            log("stop")

    def reset(self, ports):
        self.streams = []
        self.promiscuous = []

    def get_port_attr(self, port):
        link = "UP" if port in self.linked else "DOWN"
        self.linked.add(port)
        return {"link": link, "prom_supported": "yes"}

    def set_port_attr(self, ports, promiscuous):
        self.promiscuous = ports if promiscuous else []

    def add_streams(self, streams, ports):
        self.streams += streams

    def clear_stats(self):
        self.received = 0

    def start(self, ports, mult, duration):
        if ports[0] not in self.linked:
            raise STLError("START - port(s) [0]: link is DOWN")
        if LOG:
            self.active = True
            return log("start")
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sink:
            sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
            sink.bind((PORTS[1], ALL_PROTOCOLS))
            self._send(PORTS[ports[0]])
            self._count(sink)

    def _send(self, name):
        total = sum(rate for _, rate in self.streams)
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
            for frame, rate in self.streams:
                for _ in range(round(PACKETS * rate / total)):
                    sender.sendto(frame, (name, 0))

    def _count(self, sink):
        """Leaves out the router's own multicast, so that the count is exact."""
        arrived, deadline = 0, time.monotonic() + 10
        while arrived < PACKETS and select.select([sink], [], [], max(0, deadline - time.monotonic()))[0]:
            destination = sink.recv(6)
            if destination[0] & 1:
                continue
            arrived += 1
            self.received += 1 in self.linked and (destination == MACS[1] or 1 in self.promiscuous)

    def is_traffic_active(self, ports):
        return self.active

    def wait_on_traffic(self, ports, timeout=None):
        while self.active:
            time.sleep(0.01)

    def get_stats(self):
        return {0: {"opackets": PACKETS}, 1: {"ipackets": self.received}}
